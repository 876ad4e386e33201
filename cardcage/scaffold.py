"""The first draft of a card module, and of its test, from a YANG model."""

from __future__ import annotations

import json
import keyword
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backplane.directory import NAME
from backplane.errors import RpcError, SetupError
from backplane.yang.compiler.modules import compile_schema
from backplane.yang.operations import find_operation, operations_of
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.region import Region, parse_regions, region_of
from backplane.yang.schema.revisions import require_valid
from backplane.yang.schema.sources import Model, find_models
from backplane.yang.schema.types import NO_PREFIXES

_SAMPLES = ("1", "0", "true", "example", "", "192.0.2.1", "02:00:00:00:00:01", "100", "1000", "10000")
_IDENTITIES = {"ietf-interfaces": "iana-if-type", "ietf-hardware": "iana-hardware"}

_MODULE = '''"""A card module for {model}. Run it with: cardcage card --name card1 --load {stem}.py"""

from subagent import {imports}

module = Module(
    {name},
    yang={yang},{yang_dirs}
    owns={owns},
    follows={follows},  # also given the changes of these, which any number of cards may follow
    reports={reports},  # also gives state for these, merged with that of others{initial}
)
applied = {{}}  # stands for the hardware


@module.check
def check(changes):
    """To turn a commit down, raise Refused(reason, change.path). Change nothing here."""


@module.apply
def apply(changes):
    """Each change has .path, .before and .after. To undo a batch, this is given its inverse."""
    for change in changes:
        if change.after is None:
            applied.pop(str(change.path), None)
        else:
            applied[str(change.path)] = change.after
'''
_STATE = '''

@module.state
def state(wanted):
    """Return dicts and lists from the top of the tree, for at least the paths `wanted`. The model has:

{leaves}
    """
    return {{}}
'''
_HANDLER = '''

@module.{kind}({name})
def {function}({arguments}):
    """Input: {given}. Output: {output}."""
    raise Refused({reason})
'''
_TEST = """{imports}def test_the_card_joins_with_its_initial_configuration(cardcage):
    cardcage.load("{stem}.py")
    assert cardcage.get() == {initial}
"""
_RPC_TEST = """

def test_{function}_reaches_its_handler(cardcage):
    cardcage.load("{stem}.py")
    with pytest.raises(Refused, match="not implemented"):
        cardcage.rpc({name}, {given})
"""


@dataclass(frozen=True)
class Written:
    """The files that `cardcage new` made, and the leaves that it found no value for."""

    module: Path
    test: Path
    unfilled: list[str]  # mandatory configuration for which no value could be made up


def write_module(
    yang: Path, yang_dirs: Sequence[Path] = (), follows: Sequence[str] = (), reports: Sequence[str] = ()
) -> Written:
    if yang.suffix != ".yang":
        raise SetupError(f"{yang} is not a .yang file")
    models = find_models([yang], yang_dirs)
    model = next(name for name, one in models.items() if one.implemented)
    if re.match(r"(?:\s|//[^\n]*\n|/\*.*?\*/)*+submodule\b", models[model].text, re.DOTALL):
        raise SetupError(f"{yang} is a submodule; give the module that includes it")
    companions = _identities_for(models)
    schema = compile_schema(find_models([yang, *companions], yang_dirs) if companions else models)
    places = [os.path.relpath(place.resolve(), yang.parent.resolve()) for place in yang_dirs]
    scaffold = _Scaffold(require_valid(schema), model, [yang.name, *companions], places, follows, reports)
    module, test = yang.with_name(f"{scaffold.stem}.py"), yang.with_name(f"test_{scaffold.stem}.py")
    _create({module: scaffold.module, test: scaffold.test})
    return Written(module, test, scaffold.unfilled)


def _identities_for(models: Mapping[str, Model]) -> list[str]:
    """The IANA modules without which these have a mandatory type that takes no value."""
    return [
        identities for user, identities in _IDENTITIES.items() if user in models and identities not in models
    ]


def _create(texts: dict[Path, str]) -> None:
    """All of the files, or none."""
    made = []
    for file, text in texts.items():
        try:
            with file.open("x", encoding="utf-8") as stream:
                made.append(file)
                stream.write(text)
        except OSError as error:
            for ours in made:
                ours.unlink()
            why = "it exists; move it away first" if isinstance(error, FileExistsError) else error.strerror
            raise SetupError(f"cannot write {file}: {why}") from None


class _Scaffold:
    """The texts of the two files: `module` and `test`."""

    def __init__(
        self,
        schema: Schema,
        model: str,
        files: Sequence[str],
        yang_dirs: Sequence[str],
        follows: Sequence[str],
        reports: Sequence[str],
    ) -> None:
        self.stem = _identifier(model)
        self.unfilled: list[str] = []
        self._taken = {"module", "applied", "check", "apply", "state", "create", "str", "Module", "Refused"}
        own = [node for node in schema.root.walk() if node.module == model]
        tops = [node for node in own if node.parent and node.parent.module != model]
        operations = [op for op in operations_of(schema) if op.module == model and op.output]
        if not tops and not any(op.module == model for op in operations_of(schema)):
            raise SetupError(f"{model} defines no data, RPC or notification, so a card has nothing to do")
        reported = _regions(schema, "--reports", reports)
        shared = [*_regions(schema, "--follows", follows), *reported]
        tops = [top for top in tops if not any(region.contains(region_of(top)) for region in shared)]
        required = _required(schema.root, self.unfilled)
        initial = {top.name: required[top.name] for top in tops if top.name in required}
        self.module = _MODULE.format(
            model=model,
            stem=self.stem,
            imports="Module, Refused" if operations else "Module",
            name=_literal(model if NAME.fullmatch(model) and model != "card" else "my-module"),
            yang=_literal(list(files) if files[1:] else files[0]),
            yang_dirs=f"\n    yang_dirs={_literal(list(yang_dirs))}," if yang_dirs else "",
            follows=_literal(list(follows)),
            reports=_literal(list(reports)),
            owns=_literal([_xpath(top) for top in tops]),
            initial=f"\n    initial={_literal(initial)}," if initial or self.unfilled else "",
        )
        given = [*map(region_of, tops), *reported]
        if leaves := [_state_line(node, given) for node in own if node.type and not node.config]:
            self.module += _STATE.format(leaves="\n".join(leaves))
        tests = "".join([self._add_handler(schema, operation) for operation in operations])
        imports = "import pytest\n\nfrom subagent import Refused\n\n\n" if tests else ""
        self.test = _TEST.format(imports=imports, stem=self.stem, initial=_literal(initial)) + tests

    def _add_handler(self, schema: Schema, operation: SchemaNode) -> str:
        """Gives its test, if it can be called without knowing more than the model says."""
        is_rpc = operation.kind is Kind.RPC
        name = operation.name
        if find_operation(schema, operation.kind, name) is not operation:
            name = operation.member if is_rpc else "".join(f"/{level.name}" for level in operation.lineage)
        function = _identifier(name.lstrip("/"))
        while function in self._taken or keyword.iskeyword(function):
            function += "_"
        self._taken.add(function)
        self.module += _HANDLER.format(
            kind=operation.kind.value,
            name=_literal(name),
            function=function,
            arguments="given" if is_rpc else "path, given",
            given=_members(operation),
            output=_members(operation.output),
            reason=_literal(f"{operation.name} is not implemented yet"),
        )
        unfilled: list[str] = []
        given = _required(operation, unfilled)
        if not is_rpc or unfilled or any(node.musts for node in operation.walk()):
            return ""
        return _RPC_TEST.format(function=function, stem=self.stem, name=_literal(name), given=_literal(given))


def _regions(schema: Schema, option: str, paths: Sequence[str]) -> list[Region]:
    prefixes: dict[str | None, str] = dict(schema.known_prefixes.items())
    try:
        return [region.resolved(schema) for path in paths for region in parse_regions(path, prefixes)]
    except RpcError as error:
        raise SetupError(f"{option}: {error}") from None


def _state_line(leaf: SchemaNode, given: Sequence[Region]) -> str:
    """`given` are the regions for which the module may give state."""
    is_kept = any(region.overlaps(region_of(leaf)) for region in given)
    return f"    {_xpath(leaf)}" + ("" if is_kept else " (dropped until `reports` has it)")


def _required(parent: SchemaNode, unfilled: list[str]) -> dict[str, Any]:
    """Made-up values for the mandatory leaves. What else is mandatory is added to `unfilled`."""
    values: dict[str, Any] = {}
    is_input = any(level.kind is Kind.RPC for level in parent.lineage)
    unfilled += [
        f"{_xpath(parent)}/{choice.name}"
        for choice in parent.choices
        if choice.mandatory and not choice.within and (choice.config or is_input)
    ]
    for node in parent.children.values():
        if node.within or node.whens or not (node.config or is_input):
            continue
        if node.implicit:
            if inner := _required(node, unfilled):
                values[node.name] = inner
        elif node.kind is Kind.LEAF and node.mandatory and (sample := _sample(node)) is not None:
            values[node.name] = sample
        elif node.mandatory or node.min_elements:
            unfilled.append(_xpath(node))
    return values


def _sample(leaf: SchemaNode) -> object:
    assert leaf.type
    if leaf.type.prefixed or hasattr(leaf.type, "require_instance"):  # it must name something that exists
        return None
    for text in (*getattr(leaf.type, "values", ()), *_SAMPLES):
        with suppress(RpcError):
            value = leaf.type.to_python(leaf.type.parse(text, NO_PREFIXES))
            return value if isinstance(value, str | int) else None
    return None


def _xpath(node: SchemaNode) -> str:
    return "".join(
        f"/{level.member if level.parent and len(level.parent.named(None, level.name)) > 1 else level.name}"
        for level in node.lineage
    )


def _members(node: SchemaNode | None) -> str:
    return ", ".join(child.name for child in (node.children.values() if node else ())) or "none"


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name)


def _literal(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_literal(key)}: {_literal(inner)}' for key, inner in value.items())}}}"
    return repr(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
