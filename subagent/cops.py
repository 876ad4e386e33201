"""A card whose modules are driven by a COPS-PR PEP, in place of the card link."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from backplane.errors import RpcError
from backplane.yang.data.tree import EMPTY, Node
from lfb import CardInfo, Module
from meta_policy.actions import Actions
from meta_policy.conditions import Unknown
from meta_policy.cops import mapping
from meta_policy.cops.ber import Oid
from meta_policy.cops.driver import Device
from meta_policy.cops.enforcement import Pib, Readings
from meta_policy.cops.installed import Effect
from meta_policy.cops.runner import Pep, PepSettings
from meta_policy.cops.wire import TooLong
from meta_policy.rules import Parameter
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import bind
from subagent.rules.sampling import Sampler
from subagent.runtime.applier import Applier
from subagent.runtime.queue import CommitQueue
from subagent.runtime.sources import ConfigSources
from subagent.state.card_state import CardState


class CopsCard(Device):
    """The `Device` that `cardcage card --pdp` runs."""

    def __init__(self, info: CardInfo, modules: Sequence[Module]) -> None:
        self._info, self._module_set, runner = info, bind(modules), HandlerRunner()
        self._applier = Applier(self._module_set, runner)
        self._queue = CommitQueue(self._module_set, self._applier, lambda _: None)
        state = CardState(runner)
        self._sampler = Sampler(state)
        self._applied = Pib()
        self._direct: tuple[Mapping[Oid, bytes], Node] = {}, EMPTY
        for module in modules:
            module.wiring.notify = lambda *_: None  # COPS-PR has nowhere to send one
            state.adopt(module, lambda: [self._module_set])

    async def run(self, settings: PepSettings) -> None:
        pep = Pep(settings, self)
        self._info.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            await self._applier.start(self._module_set)
            await pep.run()
        finally:
            await self._applier.close()

    def check(self, bindings: Mapping[Oid, bytes]) -> None:
        mapping.changes_of(self._module_set.schema, bindings, self._module_set.owns)

    def _tree(self, direct: Mapping[Oid, bytes]) -> Node:
        if direct is not self._direct[0]:
            schema = self._module_set.schema
            changes = mapping.changes_of(schema, direct, self._module_set.owns)
            self._direct = direct, mapping.tree_of(schema.root, changes)
        return self._direct[1]

    def _actions(self, effect: Effect) -> Actions:
        schema = self._module_set.schema
        changes = mapping.changes_of(schema, effect.bindings, self._module_set.owns)
        return Actions(
            mapping.tree_of(schema.root, changes), {c.path.steps: c.after for c in changes}, (), {}
        )

    def _sources_for(self, pib: Pib) -> ConfigSources:
        now, before = self._queue.sources, self._applied.active
        switched: dict[str, Actions | None] = {str(n): None for n in before if n not in pib.active}
        switched |= {str(n): self._actions(one) for n, one in pib.active.items() if before.get(n) != one}
        active = now.active.changed(self._module_set.schema.root, switched)
        return replace(now, direct=self._tree(pib.direct), active=active, synced=True)

    async def vet(self, pib: Pib) -> None:
        await self._queue.validate(self._sources_for(pib))

    async def apply(self, pib: Pib) -> None:
        wanted = self._sources_for(pib)
        await self._queue.take(wanted, await self._queue.validate(wanted))
        self._applied = pib

    async def read(self, oids: Collection[Oid], direct: Mapping[Oid, bytes]) -> Readings:
        readings: dict[Oid, str | Unknown] = {}
        parameters: dict[Oid, Parameter] = {}
        for oid in oids:
            try:
                parameters[oid] = mapping.parameter_at(self._module_set.schema, oid)
            except (RpcError, TooLong) as error:
                readings[oid] = Unknown(str(error))
        self._sampler.forget()  # or it would remember every path that a PDP has ever named
        sources = replace(self._queue.sources, direct=self._tree(direct))
        found = await self._sampler.read(parameters.values(), sources, {})
        return readings | {
            oid: found.get(one.name, Unknown("no module has it")) for oid, one in parameters.items()
        }
