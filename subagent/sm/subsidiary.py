"""The SM LFB on the card: checking its tables, acting on them, and keeping them across a restart."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import msgspec
from msgspec.structs import replace as changed

from backplane.errors import Refused, SetupError, quoted
from backplane.netconf.managed import Check
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.path import Path
from backplane.yang.schema.types import NOT_XML
from lfb import CardInfo, Module, sm
from lfb.forces import classes
from lfb.forces.address import ce_address
from lfb.forces.library import COUNTERS
from meta_policy import rules
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import ModuleSet, class_of
from subagent.runtime.queue import CommitQueue
from subagent.runtime.sources import ConfigSources
from subagent.settings import CardSettings
from subagent.sm.catalogue import Catalogue
from subagent.sm.debug import DebugTable
from subagent.sm.loads import Loads, without_unfollowed
from subagent.transport.card_key import CardKey
from subagent.transport.controllers import Controllers
from subagent.transport.dialling import ssh_address


class _Kept(msgspec.Struct):
    tables: sm.Tables
    given: tuple[sm.Controller, ...]  # by the command line; other ones at a start replace the table
    managed: bool  # whether a controller has ever changed the controller table


class Subsidiary:
    """`tables` are those that a master has stored. Only then do controllers and virtual cards follow."""

    def __init__(
        self,
        info: CardInfo,
        modules: Sequence[Module],
        settings: CardSettings,
        store: Store,
        controllers: Controllers,
        key: CardKey,
        runner: HandlerRunner,
    ) -> None:
        self._info, self._store, self._controllers = info, store, controllers
        self._key, self._runner = key, runner
        self.start_attributes = dict(info.attributes)
        self.module_directory = settings.module_directory or info.directory / "modules"
        self._debug = DebugTable(info.directory / "logs")
        self._module = Module(
            classes.SM.name,
            [sm.MODULE, rules.MODULE],
            str(sm.entry_region(info.name)).replace("/sm/", "/cardcage-sm:sm/", 1),
        )
        self._module.wiring.takes_trees = True
        self._module.apply(self._apply)
        self._module.state(self._state)
        self._loads = Loads(
            info, modules, Catalogue(self.module_directory), [] if settings.service else [self._module]
        )
        self._given = tuple(settings.controllers)
        kept = store.fact("sm", _Kept) or _Kept(sm.Tables(info.name), given=(), managed=False)
        self.managed = kept.managed and kept.given == self._given
        self.has_joined = kept.given == self._given  # in an earlier run, with these controllers
        self.tables = self._first_tables(kept)
        self._set_attributes(self.tables)

    def _first_tables(self, kept: _Kept) -> sm.Tables:
        """Those that the card had, with what the command line gives."""
        tables, at_start = kept.tables, self._loads.start_rows()
        names = {row.name for row in at_start}
        loaded = (row for row in tables.lfb_load if not row.at_start and row.name not in names)
        controller = tables.controller if self.managed else self._given
        tables = changed(tables, lfb_load=(*at_start, *loaded), controller=controller)
        if kept.given != self._given and any(ce_address(row.address) for row in self._given):
            # Only a master that stays connected can show what a CE does.
            tables = changed(tables, failover=changed(tables.failover, mode="hot-standby"))
        return tables

    async def first_module_set(self) -> ModuleSet:
        return await self._loads.first(self.tables.lfb_load, self._runner)

    def attach(
        self, queue: CommitQueue, adopt: Callable[[Module], None], rule_state: Callable[[], object]
    ) -> None:
        self._queue, self._adopt, self._rule_state = queue, adopt, rule_state
        for module in queue.module_set.regions:
            adopt(module)

    def with_tables(self, tree: Node, tables: sm.Tables | None = None) -> Node:
        if self._module not in self._queue.module_set.regions:
            return tree
        schema, place = self._queue.module_set.schema, Path(sm.entry_steps(self._info.name))
        return patch(schema.root, tree, [Change(place, None, (tables or self.tables).entry(schema))])

    def _loggers(self, module_set: ModuleSet) -> dict[str, logging.Logger]:
        return {"card": logging.getLogger("subagent")} | {
            m.name: m.log for m in module_set.regions if m is not self._module
        }

    def _supported_attributes(self, module_set: ModuleSet) -> list[str]:
        return sorted(
            {"role", *self.start_attributes, *(name for m in module_set.regions for name in m.attributes)}
        )

    async def prepare(self, before: ConfigSources, after: ConfigSources, step: Check) -> ConfigSources:
        """Load what the new rows name, and check the other tables against the outcome."""
        if after.direct.members.get(sm.TOP) is before.direct.members.get(sm.TOP) and not step.whole:
            return after
        tables = sm.Tables.of(self._info.name, before.module_set.schema, after.direct)
        if tables is None:
            return after
        _check_controllers(tables.controller, self._controllers.rows.values())
        if not self._loads.matches(after.module_set, tables.lfb_load):
            after = await self._loaded(after, tables.lfb_load, step)
        self._debug.check(tables.debug, self._loggers(after.module_set))
        supported = self._supported_attributes(after.module_set)
        if unknown := next((row.name for row in tables.attribute if row.name not in supported), None):
            raise Refused(f"there is no attribute {unknown}; there are {', '.join(supported)}")
        return after

    async def _loaded(self, sources: ConfigSources, rows: Sequence[sm.Load], step: Check) -> ConfigSources:
        """With the modules that `rows` name, and without the policy that the others rendered."""
        old, ready = sources.module_set, self._queue.unapplied if step.whole else None
        seconds = step.seconds * 0.8  # the master is to hear why it failed, before its own deadline
        new = await self._runner.load(self._loads.changed, rows, old, sources.direct, ready, seconds=seconds)
        for module in new.regions.keys() - old.regions.keys():
            self._adopt(module)
        still = [old.slices.clip(sources.rendered, module) for module in old.regions if module in new.regions]
        direct = without_unfollowed(old, new, sources.direct)
        return replace(sources, module_set=new, direct=direct, rendered=reduce(overlay, still, EMPTY))

    async def _apply(self, tree: Node) -> None:
        if tables := sm.Tables.of(self._info.name, self._queue.module_set.schema, tree):
            self._set_attributes(tables)
            # This may be the commit's apply or its undo, so either module set may be the one that stays.
            now, checked = map(self._loggers, (self._queue.module_set, self._queue.checked_module_set))
            self._debug.apply(tables.debug, now.items() | checked.items())

    def attributes(self, sources: ConfigSources) -> dict[str, str]:
        """As rules see them."""
        return sm.attributes(self._info.name, self.start_attributes, sources.direct)

    def _set_attributes(self, tables: sm.Tables) -> None:
        """In place, since modules hold this mapping."""
        live = self._info.attributes
        wanted = self.start_attributes | {row.name: row.value for row in tables.attribute}
        live.update(wanted)
        for name in live.keys() - wanted.keys():
            del live[name]

    async def confirm(self) -> sm.Tables:
        schema, direct = self._queue.module_set.schema, self._queue.sources.direct
        tables = sm.Tables.of(self._info.name, schema, direct) or self.tables
        kept = _Kept(tables, self._given, self.managed or tables.controller != self.tables.controller)
        if kept != self._store.fact("sm", _Kept):
            await self._store.write(facts={"sm": kept})
        self.tables, self.managed = tables, kept.managed
        return tables

    def classes(self) -> list[classes.LfbClass]:
        module_set = self._queue.module_set
        own = (class_of(module, module_set) for module in module_set.regions if module is not self._module)
        return [classes.FE_OBJECT, classes.FEPO, classes.SM, *own]

    def status(self) -> dict[str, Any]:
        module_set, failover, known = self._queue.module_set, self._controllers.failover, self.classes()
        status: dict[str, Any] = {
            "fe-state": "oper-enable" if self._queue.sources.forwarding else "oper-disable",
            "dynamic-lfb-loading": True,
            "supported-parameter": sorted(
                {name for module in module_set.regions for name in module.parameters}
            ),
            "supported-attribute": self._supported_attributes(module_set),
            "supported-lfb": [
                {"class-id": c.id, "name": c.name, "version": c.version}
                | {"component": c.components, "capability": c.capabilities, "event": c.events}
                for c in known
            ],
            "lfb-selector": [{"class-id": c.id, "instance-id": classes.INSTANCE} for c in known],
            "loadable": [
                {"name": name, "class-id": classes.class_id(name)} for name in self._loads.catalogue.names()
            ],
        }
        if failover.last_primary:
            status["last-primary"] = failover.last_primary
        with suppress(SetupError):  # a controller that needs the key has this as its problem
            status["public-key"] = self._key.public
        return status

    def _controller_state(self, address: str) -> dict[str, Any]:
        controllers = self._controllers
        state = {
            "address": address,
            "status": controllers.failover.status(address).value,
            "statistics": {name: controllers.counters[address][name] for name in COUNTERS.values()},
        }
        if problem := controllers.problems.get(address):
            state["problem"] = NOT_XML.sub("", problem)
        return state

    async def _state(self) -> dict[str, Any]:
        rows = [self._controller_state(address) for address in self._controllers.rows]
        entry = {"name": self._info.name, "controller": rows, "status": self.status()}
        return {sm.TOP: {"card": [entry | {rules.TOP: self._rule_state()}]}}

    def close(self) -> None:
        self._debug.apply((), ())


def _check_controllers(rows: Sequence[sm.Controller], present: Iterable[sm.Controller]) -> None:
    if not rows:
        raise Refused("the last controller cannot be removed; add another first")
    for row in set(rows).difference(present):
        if ce_address(row.address):
            continue
        if row.address.startswith("/"):
            if len(row.address.encode()) > 107:  # Linux has room for 108 bytes, with the NUL
                raise Refused(f"{quoted(row.address)} is too long a path for a socket")
        elif ssh_address(row.address) is None:
            raise Refused(
                f"{quoted(row.address)} is not an address; give /path/of/socket, HOST:PORT or [IPV6]:PORT"
            )
        elif len(row.host_key.split()) < 2:
            raise Refused(
                f"the controller {row.address} needs its SSH host key, as in the master's host_key.pub"
            )
