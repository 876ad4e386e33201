"""Imports that name a revision (RFC 7950 section 5.1.1), and which models are refused though they compile.

One revision of a module is in use. Another that an import names is a model of its own, `name@revision`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from backplane.errors import SetupError
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.sources import Model

_STRING_OR_COMMENT = r""""(?:[^"\\]|\\.)*+"|'[^']*+'|//[^\n]*+|/\*.*?\*/"""
_DATED = re.compile(
    rf"""{_STRING_OR_COMMENT}|\b(?:import|include)\s+["']?([\w.-]+)["']?\s*\{{"""
    rf"""(?:(?>{_STRING_OR_COMMENT})|[^{{}}"'])*?revision-date\s+["']?(\d{{4}}-\d\d-\d\d)["']?""",
    re.DOTALL,
)


def named_by(model: Model) -> dict[str, int]:
    """Each `name@revision` that it imports or includes, with the line. It needs no parser."""
    last = model.text.rfind("revision-date")
    text = model.text[: last + 200] if last >= 0 else ""
    return {f"{m[1]}@{m[2]}": text.count("\n", 0, m.start()) + 1 for m in _DATED.finditer(text) if m[1]}


def dated(model: Model) -> Model:
    """As a revision that is only imported."""
    return replace(model, name=f"{model.identifier}@{model.revision}", implemented=False, features=None)


def others_named(
    importers: Iterable[Model], offered: Iterable[Model], in_use: Mapping[str, Model]
) -> dict[str, Model]:
    """Those of `offered` that are not the revision in use, and that the importers name."""
    others = {
        dated(model).name: dated(model)
        for model in offered
        if model.identifier in in_use and model.revision != in_use[model.identifier].revision
    }
    found: dict[str, Model] = {}
    for importer in (queue := [*importers] if others else []):
        for name in named_by(importer).keys() & others.keys() - found.keys():
            found[name] = others[name]
            queue.append(others[name])
    return found


def require_named_revisions(importers: Iterable[Model], models: Mapping[str, Model]) -> None:
    present = {dated(model).name for model in models.values()}
    for model in importers:
        for name, line in named_by(model).items():
            if name not in present:
                module, _, revision = name.partition("@")
                raise SetupError(
                    f"{model.file or model.name}:{line}: cannot find revision {revision} of {module};"
                    " give its directory, or take revision-date out"
                )


def require_flawless(schema: Schema, earlier: Schema | None = None) -> Schema:
    """A flaw is borne only in a text that `earlier` has it in too, so that what is stored stays usable."""
    for name, flaw in schema.flaws.items():
        if not (earlier and name in earlier.flaws and earlier.models[name].text == schema.models[name].text):
            raise SetupError(flaw)
    return schema


def require_valid(schema: Schema) -> Schema:
    """Of models that are checked on their own."""
    require_named_revisions(schema.models.values(), schema.models)
    return require_flawless(schema)
