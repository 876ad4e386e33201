"""Whether the card can take a set of active rules and, if it cannot, which of them is to blame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from backplane.errors import RpcError
from meta_policy.active import Active
from meta_policy.engine import Engine
from subagent.runtime.applier import Plan
from subagent.runtime.sources import ConfigSources
from subagent.runtime.validity import Validate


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
