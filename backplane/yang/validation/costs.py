"""The constraints that no index helps, told so that a model's author can find them."""

from __future__ import annotations

from collections.abc import Iterator

from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.schema.reference_types import LeafRef
from backplane.yang.validation.constraints import constraints_of
from backplane.yang.validation.dependencies import references
from backplane.yang.validation.watchers import Assertion, Condition, Watcher

SHORT = 64  # a list that `max-elements` keeps this short may be scanned


def scanning(schema: Schema) -> Iterator[str]:
    for check in constraints_of(schema).checks:
        scans = sorted(str(node) for node in check.scans if (node.max_elements or SHORT + 1) > SHORT)
        if scans:
            node, what = _described(check)
            more = f" and {len(scans) - 2} more" if len(scans) > 2 else ""
            yield f"{node}: {' '.join(what.split())} may go through all of {', '.join(scans[:2])}{more}"


def _described(check: Watcher) -> tuple[SchemaNode, str]:
    if isinstance(check, Assertion):
        return check.context, f'must "{check.must.xpath.text}"'
    if isinstance(check, Condition):
        return check.subject, " and ".join(f'when "{when.xpath.text}"' for when in check.subject.whens)
    kinds = references(check.context.type)
    return check.context, " or ".join(
        f'path "{kind.xpath.text}"' if isinstance(kind, LeafRef) else "instance-identifier" for kind in kinds
    )
