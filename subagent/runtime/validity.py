"""Whether the card's configuration is still valid with its active rules beneath it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.incremental import validate_changes
from backplane.yang.validation.index import Index
from subagent.runtime.applier import Plan
from subagent.runtime.sources import ConfigSources

Validate = Callable[
    [ConfigSources], Awaitable[Plan]
]  # raises if the tree would be invalid, or a module refuses it


def check_valid(now: ConfigSources, wanted: ConfigSources) -> None:
    """The step from the present tree is the cheap one to validate.

    But it may hold direct changes whose constraints reach beyond the card. So a failure is believed only if
    the step from the direct configuration, which the master has validated, fails too.
    """
    schema = wanted.module_set.schema
    if not wanted.active.tree.members:
        return
    try:
        _validate(schema, now.ruled if now.module_set is wanted.module_set else wanted.given, wanted.ruled)
    except RpcError:
        _validate(schema, wanted.given, wanted.ruled)


def _validate(schema: Schema, before: Node, after: Node) -> None:
    try:
        valid = validate_changes(schema, Index(), before, after, diff(schema.root, before, after))
    except RpcError as error:
        raise RpcError(error.tag, f"the configuration would be invalid: {error}") from None
    if valid.tree is not after:
        lost = diff(schema.root, after, valid.tree)[0].path
        raise RpcError("invalid-value", f"the configuration would be invalid: it leaves no place for {lost}")
