"""From YANG texts to a Schema. pyang checks the texts and expands groupings, augments and deviations."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace

from backplane.errors import RpcError, SetupError
from backplane.yang.compiler.deviations import is_deviated
from backplane.yang.compiler.expansion import Expansion
from backplane.yang.compiler.marks import marks_of, type_statements
from backplane.yang.compiler.statements import (
    Features,
    Flaws,
    argument,
    blamed,
    home,
    module_named,
    prefixes_at,
    problem,
    qualified,
    xpath_of,
)
from backplane.yang.compiler.type_compiler import compile_type, derivation
from backplane.yang.schema.nodes import Choice, Kind, ModuleInfo, Must, Schema, SchemaNode, When
from backplane.yang.schema.reference_types import LeafRef, Union
from backplane.yang.schema.sources import Model, Statement, revision_of
from backplane.yang.schema.types import Integer, String, Type, canonical_or_none
from backplane.yang.xpath.syntax import Call, Expr, Location, Start

_PYANG = threading.Lock()  # it keeps state in its classes
_OPERATIONS = (Kind.RPC, Kind.ACTION, Kind.NOTIFICATION)
_ANNOTATION = ("ietf-yang-metadata", "annotation")
_REPORTED_ANNOTATIONS = ("ietf-origin", "cardcage-chassis")  # the master sets these, in replies
_Cases = tuple[tuple[Choice, str], ...]


def compile_schema(models: Mapping[str, Model]) -> Schema:
    """`models` holds the revision in use of each module, and as `name@revision` others that imports name."""
    flaws = Flaws()
    with _PYANG:
        expansion = Expansion(models, flaws)
    statements = expansion.statements
    modules = {name: s for name, s in statements.items() if s.keyword == "module"}
    for name, model in models.items():
        if model.implemented and name not in modules:
            raise SetupError(
                f"{model.file or name}:1: {name} is a submodule; give the module that includes it"
            )
    models = {name: model for name, model in models.items() if name in expansion.used}
    # A module of identities alone has nothing to implement, and its identities are of no use unless it is.
    implemented = {
        name
        for name, module in modules.items()
        if (models[name].implemented and not (models[name].confined and _is_empty(module)))
        or (module.i_identities and not module.i_children and not module.search("augment"))
    }
    while True:
        compiler = _Compiler(models, statements, implemented)
        if not compiler.needed:
            compiler.schema.flaws = compiler.flaws.found | flaws.found
            return compiler.schema
        implemented |= compiler.needed


def _is_empty(module: Statement) -> bool:
    """A client would apply the confined deviations of a module that is listed as implemented."""
    return not (module.i_children or any(map(module.search, ("augment", "deviation", "include", "feature"))))


class _Compiler:
    """One attempt. `needed` names imported modules that must be implemented too (RFC 7950 section 5.6.5)."""

    def __init__(
        self, models: Mapping[str, Model], statements: Mapping[str, Statement], implemented: set[str]
    ) -> None:
        modules = {name: s for name, s in statements.items() if s.keyword == "module"}
        self.implemented, self.flaws = implemented, Flaws()
        self.features = Features(modules, models)
        self.schema = Schema(models, {name: self.describe(name, statements) for name in modules})
        self.leaves: dict[SchemaNode, Statement] = {}
        self.linked: set[Type] = set()
        self.needed = {
            target
            for module in statements.values()
            if module.i_modulename in implemented
            for keyword in ("augment", "deviation")
            for target in _targets(module, keyword)
        } - implemented
        if self.needed:
            return
        for name in sorted(implemented):
            for identity in filter(self.features.allow, modules[name].i_identities.values()):
                self.schema.identities[f"{name}:{identity.arg}"] = frozenset(_bases(identity))
                if about := argument(identity, "description"):
                    self.schema.identity_descriptions[f"{name}:{identity.arg}"] = about
            with blamed(modules[name]):
                self.add_children(self.schema.root, modules[name])
        for member in statements.values():
            if member.i_modulename in implemented and member.i_modulename not in _REPORTED_ANNOTATIONS:
                for annotation in filter(self.features.allow, member.search(_ANNOTATION)):
                    self.add_annotation(annotation)
        for leaf, statement in self.leaves.items():
            with blamed(statement):
                self.link(leaf, leaf.type, ())
            if self.needed:
                return
        for leaf, statement in self.leaves.items():
            with blamed(statement):
                leaf.defaults = tuple(self.defaults(leaf, statement))

    def add_annotation(self, statement: Statement) -> None:
        module = statement.i_module.i_modulename
        try:
            with blamed(statement):
                namespace = self.schema.namespaces[module]
                type_ = compile_type(statement.search_one("type"), self.schema, self.features, namespace)
        except SetupError:
            self.flaws.add(statement, f"the annotation {statement.arg} needs a valid type")
            return
        members = type_.members if isinstance(type_, Union) else [type_]
        if any(isinstance(member, LeafRef) for member in members):  # it has no place to start its path from
            type_ = String([], [], None)
        elif isinstance(type_, Union):
            type_.prefixed = any(member.prefixed for member in members)
        self.schema.annotations[f"{module}:{statement.arg}"] = type_

    def describe(self, name: str, statements: Mapping[str, Statement]) -> ModuleInfo:
        module = statements[name]
        deviating = {s.i_modulename for s in statements.values() if name in _targets(s, "deviation")}
        return ModuleInfo(
            name=name,
            revision=revision_of(module),
            namespace=module.search_one("namespace").arg,
            prefix=module.i_prefix,
            version=module.i_version,
            implemented=name in self.implemented,
            features=self.features.of(name) if name in self.implemented else (),
            deviations=tuple(sorted(deviating - {name})),
            submodules=tuple(n for n, s in statements.items() if s.i_modulename == name and n != name),
        )

    def add_children(
        self,
        parent: SchemaNode,
        statement: Statement,
        within: _Cases = (),
        whens: tuple[When, ...] = (),
        marks: frozenset[str] = frozenset(),
    ) -> None:
        children = getattr(statement, "i_children", [])
        keys = getattr(statement, "i_key", None) or []
        for child in filter(self.exists, [*keys, *(c for c in children if c not in keys)]):
            conditions, marked = whens + self.whens(child), marks | marks_of(child)
            if child.keyword != "choice":
                self.add_node(parent, child, within, conditions, marked)
                continue
            mandatory, default = argument(child, "mandatory") == "true", argument(child, "default")
            config = parent.config and child.i_config is not False
            choice = Choice(child.arg, mandatory, default, config, within, conditions)
            choice.deviated = is_deviated(child.search_one("mandatory"))
            choice.default_deviated = hasattr(child, "default_deviated")
            choice.module = child.i_module.i_modulename
            parent.choices.append(choice)
            for case in filter(self.exists, child.i_children):
                choice.cases.setdefault(case.arg, [])
                self.add_children(
                    parent,
                    case,
                    (*within, (choice, case.arg)),
                    conditions + self.whens(case),
                    marked | marks_of(case),
                )

    def exists(self, statement: Statement) -> bool:
        origins = [statement, getattr(statement, "i_augment", None), *getattr(statement, "i_uses", [])]
        return (
            statement.i_module.i_modulename in self.implemented
            and not hasattr(statement, "i_this_not_supported")
            and all(self.features.allow(origin) for origin in origins if origin is not None)
        )

    def whens(self, statement: Statement) -> tuple[When, ...]:
        augment = getattr(statement, "i_augment", None)
        found = [(when, True) for when in (augment.search("when") if augment else [])]
        for when in statement.search("when"):
            on_parent = statement.keyword in ("choice", "case") or getattr(when, "i_origin", "") == "uses"
            found.append((when, on_parent))
        own = self.schema.namespaces[statement.i_module.i_modulename]
        return tuple(
            When(xpath_of(when, self.schema.namespaces, own), on_parent) for when, on_parent in found
        )

    def musts(self, statement: Statement, namespace: str) -> tuple[Must, ...]:
        return tuple(
            Must(
                xpath_of(must, self.schema.namespaces, namespace),
                argument(must, "error-message"),
                argument(must, "error-app-tag"),
                is_deviated(must),
            )
            for must in statement.search("must")
        )

    def add_node(
        self,
        parent: SchemaNode,
        statement: Statement,
        within: _Cases,
        whens: tuple[When, ...],
        marks: frozenset[str],
    ) -> None:
        kind = Kind("anydata" if statement.keyword == "anyxml" else statement.keyword)
        module = statement.i_module.i_modulename
        namespace = self.schema.namespaces[module]
        most = argument(statement, "max-elements") or "unbounded"
        node = SchemaNode(
            kind,
            statement.arg,
            module,
            namespace,
            parent,
            config=parent.config and kind not in _OPERATIONS and statement.i_config is not False,
            presence=statement.search_one("presence") is not None
            or (bool(within) and _is_mount_point(statement)),
            mandatory=argument(statement, "mandatory") == "true",
            user_ordered=argument(statement, "ordered-by") == "user",
            min_elements=int(argument(statement, "min-elements") or 0),
            max_elements=None if most == "unbounded" else int(most),
            musts=self.musts(statement, namespace),
            whens=whens,
            within=within,
            extensions=marks.union(
                ":".join(s.keyword) for s in statement.substmts if isinstance(s.keyword, tuple)
            ),
            deviated=frozenset(str(s.keyword) for s in statement.substmts if is_deviated(s))
            | ({"default"} if hasattr(statement, "default_deviated") else set()),
            type_text=tuple(map(_type_text, type_statements(statement))),
            description=argument(statement, "description") or "",
            position=len(parent.children),
        )
        if kind in _OPERATIONS:
            parent.operations[node.tag] = node
            self.add_operation(node, statement)
            return
        parent.children[node.member] = parent.by_tag[node.tag] = node
        parent.by_name.setdefault(node.name, []).append(node)
        for choice, case in within:
            choice.cases[case].append(node)
        self.add_children(node, statement)
        if kind in (Kind.LEAF, Kind.LEAF_LIST):
            with blamed(statement):
                node.type = compile_type(statement.search_one("type"), self.schema, self.features, namespace)
            self.leaves[node] = statement
        if kind is Kind.LEAF_LIST:
            node.key_names = (".",)
        elif kind is Kind.LIST:
            node.key_names = tuple(key.arg for key in statement.i_key or [])
            node.keys = tuple(node.children[f"{module}:{name}"] for name in node.key_names)
            below = {id(self.leaves[leaf]): leaf for leaf in node.walk() if leaf.type}
            node.uniques = tuple(
                tuple(below[id(leaf)] for leaf in leaves)
                for _, leaves in getattr(statement, "i_unique", [])
                if all(id(leaf) in below for leaf in leaves)
            )

    def add_operation(self, node: SchemaNode, statement: Statement) -> None:
        if node.kind is Kind.NOTIFICATION:
            self.add_children(node, statement)
            return
        node.output = replace(node, choices=[], children={}, operations={}, by_tag={}, by_name={})
        for side in statement.i_children:
            target = node if side.keyword == "input" else node.output
            if self.exists(side):
                target.musts = self.musts(side, node.namespace)
                self.add_children(target, side)

    def link(self, leaf: SchemaNode, type_: Type | None, trail: tuple[SchemaNode, ...]) -> None:
        """Give each leafref in a leaf's type its target, and so its base type."""
        if type_ is None or type_ in self.linked:
            return
        if isinstance(type_, Union):
            for member in type_.members:
                self.link(leaf, member, trail)
            type_.prefixed = any(member.prefixed for member in type_.members)
        elif isinstance(type_, LeafRef):
            target = None if leaf in trail else self.follow(leaf, type_.xpath.root, (*trail, leaf))
            if self.needed:
                return
            if target is None or target.type is None:
                raise problem(self.leaves[leaf], f"the path {type_.xpath.text} does not lead to a leaf")
            if leaf.config and type_.require_instance and not target.config and type_ is leaf.type:
                self.flaws.add(self.leaves[leaf], f"{leaf.name} is configuration, but refers to state")
            self.link(target, target.type, (*trail, leaf))
            type_.target, type_.base, type_.prefixed = target, target.type, target.type.prefixed
        self.linked.add(type_)

    def follow(self, leaf: SchemaNode, path: Expr, trail: tuple[SchemaNode, ...]) -> SchemaNode | None:
        if isinstance(path, Call) and path.name == "deref":
            via = self.follow(leaf, path.arguments[0], trail)
            if via is None or not isinstance(via.type, LeafRef):
                return None
            self.link(via, via.type, trail)
            return None if self.needed else via.type.target
        if not isinstance(path, Location):
            return None
        node: SchemaNode | None = self.schema.root if path.start is Start.ROOT else leaf
        if not isinstance(path.start, Start):
            node = self.follow(leaf, path.start, trail)
        for move in path.moves:
            if node is None or move.axis == "parent":
                node = node.parent if node else None
                continue
            self.needed |= {self.schema.module_of[move.namespace or leaf.namespace]} - self.implemented
            tag = f"{{{move.namespace}}}{move.name}"
            enclosing = (n for n in leaf.lineage if n.parent is node and n.tag == tag)  # an operation, maybe
            node = next(enclosing, None) or node.by_tag.get(tag)
        return node

    def defaults(self, leaf: SchemaNode, statement: Statement) -> Iterator[str]:
        assert leaf.type and leaf.parent
        if leaf.mandatory or leaf.min_elements or leaf in leaf.parent.keys:
            return
        if leaf.has_entries and home(statement).i_version == "1" and not statement.search("default"):
            return  # in YANG 1 a leaf-list does not take its type's default
        owners = [statement, *(s.i_typedef for s in derivation(statement.search_one("type"))[:-1])]
        for default in next(filter(None, (owner.search("default") for owner in owners)), []):
            text = default.arg
            if isinstance(leaf.type, Integer) and re.fullmatch("[+-]?0(x[0-9a-fA-F]+|[0-7]+)", text):
                text = str(int(text, 16 if "x" in text else 8))  # only a module may write these
            prefixes = prefixes_at(default, self.schema.namespaces)
            if ":" in text and leaf.type.prefixed and (namespace := prefixes.get(text.partition(":")[0])):
                self.needed |= {self.schema.module_of[namespace]} - self.implemented
            try:
                # Published models have such defaults as 0000-00-00T00:00:00Z.
                yield canonical_or_none(leaf.type, text, prefixes) or leaf.type.as_written().parse(
                    text, prefixes
                )
            except RpcError as error:
                named = (prefixes.get(prefix) for prefix in re.findall(r"/([\w.-]+):", text))  # in a path
                self.needed |= {self.schema.module_of[n] for n in named if n} - self.implemented
                if not self.needed:
                    raise problem(default, f"bad default: {error.message}") from None


def _is_mount_point(statement: Statement) -> bool:
    """With nothing mounted it is empty, and must still be able to choose its case, as in RFC 8529."""
    marked = any(s.keyword == ("ietf-yang-schema-mount", "mount-point") for s in statement.substmts)
    return marked and statement.keyword == "container"


def _type_text(statement: Statement) -> str:
    """A typedef's name, or what a `type` itself says of its values."""
    if statement.keyword == "typedef":
        return qualified(statement, statement.arg)
    limits = [
        (limit.keyword, limit.arg, *(argument(limit, name) for name in ("modifier", "value", "position")))
        for limit in statement.substmts
        if limit.keyword != "type"
    ]
    return f"{statement.arg.rpartition(':')[2]} {limits}"


def _targets(module: Statement, keyword: str) -> set[str]:
    """The modules on the paths of a module's augments or deviations."""
    return {
        module_named(statement, step.strip().rpartition(":")[0])
        for statement in module.search(keyword)
        for step in statement.arg.split("/")[1:]
    }


def _bases(identity: Statement) -> Iterator[str]:
    for base in identity.search("base"):
        yield qualified(base, base.arg)
        yield from _bases(base.i_identity)
