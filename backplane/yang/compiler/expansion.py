"""Taking YANG texts through pyang's phases, in an order that RFC 7950 needs and pyang's own does not give.

A module and its submodules go through each phase together (section 5.1), an import gets the revision that it
names (section 5.1.1), and references are checked only when all augments and deviations are in place.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from pyang import error, grammar
from pyang import statements as pyang

from backplane.errors import SetupError
from backplane.yang.compiler.amendments import descend, deviate, refine, settle
from backplane.yang.compiler.deviations import prepare_deviations
from backplane.yang.compiler.idle_imports import empty_idle_imports
from backplane.yang.compiler.statements import Flaws, argument, blamed, problem
from backplane.yang.schema.sources import Model, Statement, new_context, parse, raise_errors, revision_of

_DEFINITIONS = {
    "typedef": "i_typedefs",
    "grouping": "i_groupings",
    "feature": "i_features",
    "identity": "i_identities",
    "extension": "i_extensions",
}
_TREE = (*pyang.data_keywords, "uses", "augment", "deviation")
_SHORT_CASES = ("leaf", "list", "leaf-list", "container")  # put straight into a choice, with no `case`
# We check the first two ourselves. The third is a rule of YANG 1 that published models break.
_PASSED_OVER = ("AUGMENT_MANDATORY", "LEAFREF_BAD_CONFIG", "BAD_TYPE_IN_UNION")

for _keyword in ("refine", "deviate"):  # a leaf-list may be given several
    _allowed = grammar.stmt_map[_keyword][1]
    _allowed[:] = [("default", "*") if rule == ("default", "?") else rule for rule in _allowed]


class Expansion:
    """The modules and submodules in use, by name, with groupings, augments and deviations worked in.

    It alters pyang while it runs, so only one may run at a time.
    """

    def __init__(self, models: Mapping[str, Model], flaws: Flaws) -> None:
        self._models, self._flaws, self._context = models, flaws, new_context()
        self._families: dict[str, list[Statement]] = {}  # each module, after its submodules
        self._under_way: list[str] = []
        self._parsed = {name: self._parse(name) for name in sorted(models) if "@" not in name}
        empty_idle_imports(self._parsed, models)
        self.statements: dict[str, Statement] = {}
        self.used: set[str] = set()  # the names in `statements`, and other revisions that are imported
        pyang.v_expand_1_uses = self._expand_uses
        try:
            for name, statement in self._parsed.items():
                if statement.keyword == "module":
                    self._expand(name, statement)
        finally:
            pyang.v_expand_1_uses = _expand_uses
        self.statements = dict(sorted(self.statements.items()))
        self._finish([family[-1] for name, family in self._families.items() if "@" not in name])

    def _parse(self, name: str) -> Statement:
        model = self._models[name]
        statement = parse(model.text, model.file or f"{name}.yang")
        if statement.arg != name.partition("@")[0]:
            raise problem(statement, f"expected {name} but found {statement.arg}")
        statement.model_name = name
        owner = self._models.get(argument(statement, "belongs-to") or name, model)
        prepare_deviations(statement, model, implemented=owner.implemented)
        return statement

    def _linked(self, link: Statement) -> str:
        """The model that an import or include gets. If its revision is absent, the one in use stands in."""
        revision, in_use = argument(link, "revision-date"), self._parsed.get(link.arg)
        if f"{link.arg}@{revision}" in self._models and not (in_use and revision_of(in_use) == revision):
            return f"{link.arg}@{revision}"
        if link.arg not in self._parsed:
            raise problem(link, f"cannot find the YANG module {link.arg}")
        link.substmts = [s for s in link.substmts if s.keyword != "revision-date"]
        return str(link.arg)

    def _family(self, module: Statement) -> list[Statement]:
        members: dict[str, Statement] = {}
        seen = set()

        def include(holder: Statement) -> None:
            for link in holder.search("include"):
                if link.arg in seen:
                    continue
                seen.add(link.arg)
                name = self._linked(link)
                member = self._parse(name) if "@" in name + module.model_name else self._parsed[name]
                if argument(member, "belongs-to") != module.arg or member.keyword != "submodule":
                    raise problem(link, f"{link.arg} is not a submodule of {module.arg}")
                if (argument(member, "yang-version") or "1") != (argument(module, "yang-version") or "1"):
                    raise problem(link, f"{link.arg} and {module.arg} must have the same yang-version")
                include(member)
                members[link.arg] = member

        include(module)
        return [*members.values(), module]

    def _expand(self, name: str, module: Statement) -> None:
        if name in self._families:
            return
        self._under_way.append(name)
        family = self._family(module)
        for link in (link for member in family for link in member.search("import")):
            self._import(link)
        self._under_way.pop()
        self._families[name] = family
        self.used |= {member.model_name for member in family}
        self._context.modules[module.arg, revision_of(module) or "unknown"] = module
        if "@" in name:  # it lends its definitions, and the revision in use has the data
            for member in family:
                member.substmts = [s for s in member.substmts if s.keyword not in _TREE]
        else:
            self._context.revs[name] = [(revision_of(module) or "unknown", None)]
            self.statements |= {member.arg: member for member in family}
        self._run(family, "init", "init2", "grammar")
        self._join(family)
        self._run(family, "type", "type_2", "expand_1", "inherit_properties")
        self._augment(family)
        if "@" in name and module.arg in self._families:
            in_use = self._families[module.arg][-1]
            module.i_children += in_use.i_children

    def _import(self, link: Statement) -> None:
        wanted = self._linked(link)
        if wanted in self._under_way:
            raise problem(link, f"the imports form a circle: {' -> '.join([*self._under_way, wanted])}")
        for name in dict.fromkeys([link.arg, wanted]):
            if name in self._models and name not in (*self._families, *self._under_way):
                module = self._parsed.get(name) or self._parse(name)
                if module.keyword != "module":
                    raise problem(link, f"{link.arg} is a submodule, so it cannot be imported")
                self._expand(name, module)

    def _join(self, family: Sequence[Statement]) -> None:
        """Let each member see the definitions and the nodes of all."""
        module = family[-1]
        in_use = self._families.get(module.arg, family)[-1]
        for keyword, table in _DEFINITIONS.items():
            shared: dict[str, Statement] = {}
            for member in reversed(family):
                for name, definition in getattr(member, table).items():
                    first: Statement = shared.setdefault(name, definition)
                    if first is not definition:
                        raise problem(definition, f"the {keyword} {name} is already defined at {first.pos}")
                setattr(member, table, shared)
        module.i_identities.update(in_use.i_identities)  # an identity is the same in every revision
        for member in family:
            member.i_children, member.i_main_module = module.i_children, module
            member.i_including_modulename = None if member is module else module.arg
            for other in family[:-1]:
                if not member.search_one("include", other.arg):
                    link = pyang.new_statement(member, member, member.pos, "include", other.arg)
                    member.substmts.append(link)

    def _expand_uses(self, context: Any, uses: Statement) -> None:
        written, siblings = uses.substmts, uses.parent.i_children
        earlier = len(siblings)
        uses.substmts = [s for s in written if s.keyword != "refine"]
        _expand_uses(context, uses)
        uses.substmts = written
        for refinement in uses.search("refine"):
            refine(refinement, siblings[earlier:], self._flaws)

    def _augment(self, family: Sequence[Statement]) -> None:
        """The shortest paths first, since one augment may add the target of another."""
        augments = [augment for member in family for augment in member.search("augment")]
        for augment in sorted(augments, key=lambda augment: augment.arg.count("/")):
            with blamed(augment):
                pyang.v_expand_2_augment(self._context, augment)
            self._raise_errors()
            target = augment.i_target_node
            if target.i_module.i_modulename == augment.i_module.i_modulename or not target.i_config:
                continue
            if augment.i_module.i_version == "1" or not augment.search("when"):
                for node in filter(pyang.is_mandatory_node, augment.i_children):
                    if target.keyword != "choice" or node.keyword in _SHORT_CASES:
                        self._flaws.add(node, f"an augment can add the mandatory {node.arg} only with a when")
        for member in family:
            for missing in member.i_undefined_augment_nodes:
                raise problem(missing, f"there is no node {missing.arg} to augment")

    def _finish(self, modules: Sequence[Statement]) -> None:
        namespaces: dict[str | None, Statement] = {}
        for module in modules:
            first: Statement = namespaces.setdefault(argument(module, "namespace"), module)
            if first is not module:
                raise problem(module.search_one("namespace"), f"{first.arg} has the same namespace")
        members = [member for module in modules for member in self._families[module.arg]]
        tops = [node for module in modules for node in module.i_children]
        deviations = [deviation for member in members for deviation in member.search("deviation")]
        for deviation in deviations:
            deviate(deviation, tops, self._flaws)
        for top in tops:
            with blamed(top):
                settle(top, True, self._flaws)
        own = {member: member.i_children for member in members}
        for member in members:
            member.i_children = tops  # a relative path may climb to the top and enter another module
        self._check(members[-1:], "unique_name")
        self._check(_supported(tops), "unique_name", "reference_1")
        self._allow_namesake_choices(tops)
        self._check(_supported(tops), "reference_2")
        whens = (
            w for member in members for augment in member.search("augment") for w in augment.search("when")
        )
        self._check(whens, "reference_2")
        for member in members:
            member.i_children = own[member]
        if deviations:
            for position, tag, arguments in self._errors():
                self._flaws.add_at(position, " ".join(error.err_to_str(tag, arguments).split()))
        else:
            self._raise_errors()

    def _allow_namesake_choices(self, tops: Sequence[Statement]) -> None:
        """Choices in two cases may share a name, as libyang lets them. No data is called by it."""
        nested = (
            node for node in _supported(tops) if (node.keyword, node.parent.keyword) == ("choice", "case")
        )
        places = {(node.arg, str(node.pos)) for node in nested}
        self._context.errors = [
            (position, tag, arguments)
            for position, tag, arguments in self._context.errors
            if tag != "DUPLICATE_CHILD_NAME" or (arguments[2], str(arguments[3])) not in places
        ]

    def _check(self, nodes: Iterable[Statement], *phases: str) -> None:
        for node in nodes:
            with blamed(node):
                uniques = node.search("unique")
                if uniques:  # pyang knows no prefixes in them
                    node.substmts = [s for s in node.substmts if s.keyword != "unique"]
                if node.keyword in ("leaf", "leaf-list") and hasattr(node, "amended_by"):
                    _forget_amended(node)
                for phase in phases:
                    conditions = node.search("must") + node.search("when") if phase == "reference_2" else ()
                    for statement in (node, *conditions):
                        for check in _checks(phase, statement.keyword):
                            check(self._context, statement)
                if uniques:
                    node.substmts += uniques
                    node.i_unique = [
                        (unique, _unique_leaves(unique, node, self._flaws)) for unique in uniques
                    ]

    def _run(self, family: Sequence[Statement], *phases: str) -> None:
        at: Statement = None

        def visit(statement: Statement) -> None:
            nonlocal at
            at, outcome = statement, None
            for check in _checks(phase, statement.keyword):
                outcome = check(self._context, statement)
            if outcome != "continue":
                for inner in statement.substmts:
                    if getattr(inner, "is_grammatically_valid", True):
                        visit(inner)

        for phase in phases:
            for member in family:
                at = member
                try:
                    visit(member)
                except SetupError:
                    self._raise_errors()
                    raise
                except Exception:  # some broken modules make pyang itself fail
                    self._raise_errors()
                    with blamed(at):
                        raise
            if phase not in ("init", "init2"):
                self._raise_errors()

    def _errors(self) -> list[Any]:
        found = self._context.errors
        return [e for e in found if e[1] not in _PASSED_OVER and error.is_error(error.err_level(e[1]))]

    def _raise_errors(self) -> None:
        self._context.errors = self._errors()
        raise_errors(self._context)


_expand_uses = pyang.v_expand_1_uses
_CHECKS: dict[tuple[str, object], list[Callable[[Any, Statement], object]]] = {}


def _checks(phase: str, keyword: object) -> list[Callable[[Any, Statement], object]]:
    """What pyang does to a statement in a phase."""
    keyword = "$extension" if isinstance(keyword, tuple) else keyword
    if (phase, keyword) not in _CHECKS:
        names = [keyword, *["$has_children"] * pyang.is_keyword_with_children(keyword), "*"]
        _CHECKS[phase, keyword] = list(filter(None, (pyang._validation_map.get((phase, n)) for n in names)))
    return _CHECKS[phase, keyword]


def _supported(nodes: Iterable[Statement]) -> Iterable[Statement]:
    for node in nodes:
        if not hasattr(node, "i_this_not_supported"):
            yield node
            yield from _supported(getattr(node, "i_children", ()))


def _forget_amended(leaf: Statement) -> None:
    """pyang has noted the default and the leafref that the leaf had at first. The compiler checks its own."""
    leaf.i_default = []
    if leaf.search_one("type").parent.keyword == "deviate":
        leaf.i_leafref = None


def _unique_leaves(unique: Statement, entry: Statement, flaws: Flaws) -> list[Statement]:
    leaves = []
    for path in unique.arg.split():
        leaf = descend(unique, path, entry.i_children, entry.i_module.i_modulename)
        if leaf is None or leaf.keyword != "leaf":
            raise problem(unique, f"{path} is not a leaf of the list {entry.arg}")
        above = leaf.parent
        for _ in range(path.count("/")):
            if above.keyword == "list":
                raise problem(unique, f"{path} is in another list, {above.arg}")
            above = above.parent
        leaves.append(leaf)
    if not leaves or len(set(leaves)) < len(leaves):
        raise problem(unique, "unique must name one or more leaves, each once")
    if len({leaf.i_config for leaf in leaves}) > 1:
        flaws.add(unique, "unique cannot name both configuration and state")
    return leaves
