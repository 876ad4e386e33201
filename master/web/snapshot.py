"""The one snapshot that all viewers share. Only a viewer's request starts any work."""

from __future__ import annotations

import asyncio
import re
import time
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import msgspec

from backplane.background import Background
from backplane.yang.data.entries import Entries
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import NO_ENTRIES, Entry, as_entries, lookup
from backplane.yang.path import Key, Step
from lfb import sm
from master.management import Overview
from master.web.bounds import MAX_PORTS, cut, few
from master.web.ports import Condition, Verdict, judge
from master.web.readings import PORTS, Reading, Wanted, port_steps, read_card
from master.web.recent import Recent
from master.web.subscribers import subscriber_table
from master.web.tables import Table, opflex_tables, rule_tables, status_tables
from master.web.troubles import Trouble, of_card, of_master, summed_up
from meta_policy import rules

PERIOD_SECONDS = 1.0
_GRACE_SECONDS = 0.2  # for cards to answer; a later answer is in the next snapshot
_LATE_SECONDS = 2.0
_REST_FACTOR = 10  # costly work is followed by a rest this many times as long
_MAX_REST_SECONDS = 30.0
_ENABLED = (*PORTS, Step("ietf-interfaces:enabled"))


@dataclass
class _Watch:
    """One card's latest reading, and when to ask for another."""

    reading: Reading = field(default_factory=Reading)
    asked_at: float | None = None  # while it has not answered
    due: float = 0.0


class Snapshots:
    """Makes the JSON that the page polls for."""

    def __init__(self, overview: Overview) -> None:
        self._overview = overview
        self._work = Background()
        self._making: asyncio.Task[bytes] | None = None
        self._begun = 0.0
        self._recent = Recent(overview)
        self._watches: dict[str, _Watch] = {}
        self._ports: Mapping[str, Sequence[Key]] = {}
        self._ports_of: tuple[Entries[Entry], object] = (NO_ENTRIES, None)
        self._opflex: dict[str, Table] = {}
        self._faults: list[Trouble] = []
        self._opflex_due = 0.0

    def close(self) -> None:
        self._work.cancel()

    async def latest(self) -> bytes:
        now = time.monotonic()
        if not self._making or (self._making.done() and now >= self._begun + PERIOD_SECONDS):
            self._making, self._begun = self._work.start(self._make()), now
        return await asyncio.shield(self._making)

    async def _make(self) -> bytes:
        overview = self._overview
        await self._share_out_ports()
        await self._ask_cards()
        commits = await self._recent.commits()
        if (now := time.monotonic()) >= self._opflex_due:
            self._opflex, self._faults = opflex_tables(overview)
            self._opflex_due = now + (time.monotonic() - now) * _REST_FACTOR
        status = overview.own_state("cardcage-chassis:cardcage")["status"]
        agents = sorted(status["sub-agent"], key=lambda agent: _natural(agent["name"]))
        readings = {agent["name"]: self._reading(agent["name"]) for agent in agents}
        reported = ChainMap(*(readings[name].reported for name in sorted(readings)))
        cards = [self._card(agent, readings, reported) for agent in agents]
        standing = overview.health()[0]
        tables = rule_tables(overview.schema, overview.running, readings) | self._opflex
        tables |= status_tables(status | {"sub-agent": agents})
        tables["subscribers"], behind = subscriber_table(overview.subscribers())
        troubles = [*of_master(standing, status), *self._faults, *behind]
        if standing == "standby":  # cards and shelves are with the active master, as they should be
            tables["shelves"]["bad"] = []
        else:
            for card, reading in zip(cards, readings.values(), strict=True):
                troubles += of_card(card, reading)
        return msgspec.json.encode(
            {
                "domain": status["domain"],
                "standing": standing,
                "troubles": summed_up(troubles),
                "cards": cards,
                "tables": tables,
                "commits": commits,
            }
        )

    async def _share_out_ports(self) -> None:
        entries = as_entries(lookup(self._overview.running, PORTS))
        slices, (known, known_slices) = self._overview.owners, self._ports_of
        if slices is not known_slices or not entries.same_pages_of_keys(known):
            self._ports = await asyncio.to_thread(_by_owner, entries, slices)
        self._ports_of = entries, slices

    async def _ask_cards(self) -> None:
        cards, now, asking = self._overview.reachable_cards(), time.monotonic(), []
        self._watches = {name: self._watches.get(name) or _Watch() for name in cards}
        tree = self._overview.running
        rule_keys = list(rules.entries(tree, rules.RULE))
        parameter_keys = list(rules.entries(tree, rules.PARAMETER))
        lent: dict[str, list[Sequence[Key]]] = {}
        for name, host in self._overview.hosts().items():
            lent.setdefault(host, []).append(self._ports.get(name, ()))
        for name, watch in self._watches.items():
            if watch.asked_at is None and now >= watch.due:
                watch.asked_at = now
                wanted = Wanted(self._ports.get(name, ()), lent.get(name, ()), rule_keys, parameter_keys)
                asking.append(self._work.start(self._ask(name, watch, wanted)))
        if asking:
            await asyncio.wait(asking, timeout=_GRACE_SECONDS)

    async def _ask(self, card: str, watch: _Watch, wanted: Wanted) -> None:
        began = time.monotonic()
        try:
            watch.reading = await read_card(self._overview, card, wanted)
        finally:
            watch.asked_at = None
            watch.due = began + min((time.monotonic() - began) * _REST_FACTOR, _MAX_REST_SECONDS)

    def _reading(self, name: str) -> Reading:
        watch = self._watches.get(name) or _Watch()
        if watch.asked_at is not None and time.monotonic() > watch.asked_at + _LATE_SECONDS:
            return Reading(problem=f"{name} is slow to give its state")
        return watch.reading

    def _card(
        self, agent: dict[str, Any], readings: Mapping[str, Reading], reported: Mapping[str, str]
    ) -> dict[str, Any]:
        name = agent["name"]
        keys, reading = self._ports.get(name, ()), readings[name]
        ports = {port: reported.get(port, "unknown") for port in (cut(key[0]) for key in keys[:MAX_PORTS])}
        ports |= reading.ports
        shown = sorted(islice(ports.items(), MAX_PORTS), key=lambda port: _natural(port[0]))
        verdicts = self._verdicts(shown, reading, readings.get(agent.get("host", "")) or Reading())
        table = (*sm.entry_steps(name), Step(f"{sm.MODULE}:controller"))
        addresses = {cut(key[0]): "" for key in as_entries(lookup(self._overview.running, table))}
        return {
            "name": cut(name),
            "kind": agent["kind"],
            "host": agent.get("host", ""),
            "follows": few(agent.get("follows", ())),
            "state": agent["state"],
            "service": agent.get("service", False),
            "pending": agent.get("pending", False),
            "problem": cut(agent.get("problem")) or reading.problem,
            "owns": few(
                [
                    *agent["owns"],
                    *(f"{verb} {path}" for verb in ("follows", "reports") for path in agent.get(verb, ())),
                ]
            ),
            "modules": few(agent.get("module", ())),
            "controllers": few(
                [
                    f"{address} ({state or 'unknown'})"
                    for address, state in (addresses | reading.controllers).items()
                ]
            ),
            "temperatures": reading.temperatures,
            "ports": shown,
            "portVerdicts": {
                port: verdict._asdict()
                for port, verdict in verdicts.items()
                if verdict.condition is not Condition.UP or verdict.rules
            },
            "portCount": max(len(keys), len(ports), reading.port_count),
        }

    def _verdicts(
        self, ports: Sequence[tuple[str, str]], reading: Reading, host: Reading
    ) -> dict[str, Verdict]:
        if not ports:
            return {}
        configured = self._ports_of[0] if reading.configured is None else reading.configured
        default = "true"
        with suppress(KeyError, IndexError):  # a deviation may have taken the leaf or its default
            default = self._overview.schema.root.at(_ENABLED).defaults[0]
        return {
            name: judge(
                status,
                configured.get((name,)),
                [*reading.holds.get(name, ()), *host.holds.get(name, ())],
                default,
            )
            for name, status in ports
        }


def _by_owner(entries: Entries[Entry], slices: Slices[Any]) -> dict[str, list[Key]]:
    ports: dict[str, list[Key]] = {}
    for key in entries:
        if card := slices.owner(port_steps(key[0])):
            ports.setdefault(card.name, []).append(key)
    return ports


def _natural(name: str) -> str:
    """Sorts lc2 before lc10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(10), name)
