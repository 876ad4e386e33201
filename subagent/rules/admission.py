"""Whether the card can take a set of active rules and, if it cannot, which of them is to blame."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.incremental import validate_changes
from backplane.yang.validation.index import Index
from meta_policy.active import Active
from meta_policy.engine import Engine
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


class Admission:
    """`wanted` holds the engine's winners as they were last decided, whether or not the card has them."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.wanted = Active()

    def forget(self) -> None:
        """Before the engine is given another schema, which the winners' tree may not fit."""
        self.wanted = self.wanted.changed(self._engine.schema.root, {n: None for (n,) in self.wanted.rules})

    async def winners(self, sources: ConfigSources, validate: Validate) -> tuple[ConfigSources, Plan]:
        """`sources` with the engine's winners. One that is to blame is barred, which may let others win."""

        def barring(sources: ConfigSources, name: str, reason: str) -> Active:
            self._engine.bar(name, reason)
            return self._decide()

        return await self._admitted(replace(sources, active=self._decide()), validate, barring)

    async def survivors(self, sources: ConfigSources, validate: Validate) -> tuple[ConfigSources, Plan]:
        """`sources` without those of its rules that are to blame. The engine is not told: this is a check."""

        def dropping(sources: ConfigSources, name: str, reason: str) -> Active:
            return sources.active.changed(sources.module_set.schema.root, {name: None})

        return await self._admitted(sources, validate, dropping)

    def _decide(self) -> Active:
        self.wanted = self.wanted.changed(self._engine.schema.root, self._engine.decide())
        return self.wanted

    async def _admitted(
        self, sources: ConfigSources, validate: Validate, without: Callable[[ConfigSources, str, str], Active]
    ) -> tuple[ConfigSources, Plan]:
        while True:
            try:
                return sources, await validate(sources)
            except RpcError as error:
                ranked = sorted((name for (name,) in sources.active.rules), key=self._engine.strongest_first)
                name, reason = await _to_blame(sources, ranked, validate, error)
                sources = replace(sources, active=without(sources, name, reason))


async def _to_blame(
    sources: ConfigSources, ranked: Sequence[str], validate: Validate, refusal: RpcError
) -> tuple[str, str]:
    """The first of the `ranked` rules that cannot join those before it, and why.

    All of them together have met with `refusal`. If the card cannot do without them either, that is raised.
    """
    root, rules = sources.module_set.schema.root, sources.active.rules
    if not ranked:
        raise refusal
    await validate(replace(sources, active=Active()))
    taken, refused = 0, len(ranked)
    while refused - taken > 1:
        middle = (taken + refused) // 2
        some = Active().changed(root, {name: rules.get((name,)) for name in ranked[:middle]})
        try:
            await validate(replace(sources, active=some))
            taken = middle
        except RpcError as error:
            refused, refusal = middle, error
    return ranked[taken], str(refusal)
