"""Checking one constraint on one node, with the errors of RFC 7950 sections 8.3.2 and 15."""

from __future__ import annotations

from collections.abc import Iterable

from backplane.errors import RpcError, quoted
from backplane.yang.data.cursor import WHEN_SECONDS, Cursor
from backplane.yang.encoding.xml_reader import YANG
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Must, SchemaNode, When
from backplane.yang.schema.reference_types import LeafRef, Union
from backplane.yang.validation.dependencies import references
from backplane.yang.xpath.evaluate import holds
from backplane.yang.xpath.place import Budget


def _one_line(text: str) -> str:
    return " ".join(text.split())


def check_must(cursor: Cursor, must: Must) -> None:
    if not holds(must.xpath, cursor, Budget(WHEN_SECONDS)):
        message = must.message or f"{cursor.path} breaks the condition {_one_line(must.xpath.text)}"
        raise RpcError("operation-failed", message, cursor.path, app_tag=must.app_tag or "must-violation")


def check_reference(cursor: Cursor) -> None:
    """In a union, any member that the value fits will do."""
    type_ = cursor.schema.type
    options = type_.fitting(str(cursor.value)) if isinstance(type_, Union) else [type_]
    required = [option for option in references(type_) if option.require_instance and option in options]
    if len(required) < len(options) or any(
        cursor.has_target(reference, Budget(WHEN_SECONDS)) for reference in required
    ):
        return
    where = "".join(f" at {_one_line(r.xpath.text)}" for r in required[:1] if isinstance(r, LeafRef))
    message = f"{cursor.path} refers to {quoted(cursor.value, 200)}, which does not exist{where}"
    raise RpcError("data-missing", message, cursor.path, app_tag="instance-required")


def not_allowed(parent: Cursor, child: SchemaNode, when: When) -> RpcError:
    path = Path((*parent.steps, child.step))
    message = f"{path} can exist only when {_one_line(when.xpath.text)}"
    return RpcError("unknown-element", message, path, info=[("bad-element", child.name)])


def not_unique(entry: Cursor, other: Path, leaves: Iterable[SchemaNode]) -> RpcError:
    paths = [leaf.path for node in leaves for leaf in entry.below(node)]
    message = f"{entry.path} and {other} have the same {' and '.join(path.name for path in paths)}"
    info = [(f"{{{YANG}}}non-unique", path) for path in paths]
    return RpcError(
        "operation-failed", message, entry.path, app_tag="data-not-unique", info=info, also=[other]
    )
