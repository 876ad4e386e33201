"""The master's view of one sub-agent, managed or plain, and asking it something."""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.channel import Closed
from backplane.netconf.link import Label, Link
from backplane.netconf.managed import Position, RuleLimits
from backplane.netconf.messages import error_in
from backplane.netconf.names import CHASSIS
from backplane.yang.data.changes import Change, patch
from backplane.yang.data.tree import EMPTY, overlay
from backplane.yang.encoding.packing import pack
from backplane.yang.path import Path
from backplane.yang.schema.default_table import DefaultTable
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region
from backplane.yang.schema.sources import Model
from lfb import sm
from meta_policy import rules

MAX_SUSPECT_BYTES = 8 << 20
MAX_FORMER = 1024  # modules that a card is remembered to have had
_SLOWEST_CLOCK = 0.999  # NTP slews a clock by half as much at most


class State(Enum):
    """How a sub-agent stands, as `status` shows it."""

    IN_SYNC = "in-sync"
    SYNCING = "syncing"
    OUT_OF_SYNC = "out-of-sync"
    SILENT = "silent"
    STANDBY = "standby"
    ABSENT = "absent"


class Unanswered(RpcError):
    """What the sub-agent did with the request is not known."""


@dataclass(frozen=True)
class CardRecord:
    """What is remembered of a card while it is away."""

    regions: tuple[Region, ...] = ()
    models: tuple[str, ...] = ()
    modules: tuple[str, ...] = ()
    rpcs: tuple[str, ...] = ()
    attributes: dict[str, str] = field(default_factory=dict)
    has_sm: bool = False
    host: str = ""  # of a virtual card
    adopted: bool = True  # false until what it offered is stored
    limits: RuleLimits = field(default_factory=RuleLimits)
    follows: tuple[Region, ...] = ()
    reads: tuple[Region, ...] = ()  # those of `follows` that only decide its defaults
    implements: tuple[str, ...] = ()  # of `models`; a card of release 0.1.0 does not say
    reports: tuple[Region, ...] = ()
    digests: dict[str, str] = field(default_factory=dict)  # of its own text of each model, where known
    timeouts: dict[str, float] = field(default_factory=dict)  # as in its `Join`
    former: tuple[str, ...] = ()  # modules that it has had, and has no longer
    awaited: tuple[str, ...] = ()  # modules whose `initial` is yet to be stored

    @property
    def due(self) -> tuple[str, ...]:
        """Those of `awaited` that the card has loaded now."""
        return tuple(name for name in self.awaited if name in self.modules)

    def given(self, modules: Sequence[str]) -> CardRecord:
        """The record once the `initial` of these modules is stored."""
        return replace(self, awaited=tuple(name for name in self.awaited if name not in modules))

    def succeeding(self, old: CardRecord | None, with_initial: Sequence[str]) -> CardRecord:
        """The `initial` of a module is awaited if a known card has never had that module."""
        if old is None or not old.adopted:
            return self
        had = dict.fromkeys((*old.former, *old.modules))
        former = [name for name in had if name not in self.modules]
        awaited = [*old.awaited, *(name for name in self.modules if name in with_initial and name not in had)]
        return replace(self, former=tuple(former[-MAX_FORMER:]), awaited=tuple(awaited[-MAX_FORMER:]))

    def has_text(self, model: Model) -> bool:
        return model.name in self.models and self.digests.get(model.name, model.digest) == model.digest

    @property
    def is_service(self) -> bool:
        """It owns nothing, so nothing is refused in its absence, and it is not worth storing."""
        return not (self.regions or self.has_sm)


class SubAgent:
    """What commits, reads and RPCs need of a card or a plain sub-agent."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.session_id = 0
        self.timeouts = Counter[str]()  # by step
        self.link: Link | None = None
        self.registered: list[Region] = []  # in this session

    @property
    def regions(self) -> Sequence[Region]:
        """What requests are routed by."""
        return self.registered

    @property
    def reports(self) -> Sequence[Region]:
        return ()

    @property
    def state(self) -> State:
        return State.IN_SYNC if self.link and not self.link.closed else State.ABSENT

    @property
    def reachable(self) -> bool:
        return self.state not in (State.ABSENT, State.SILENT, State.STANDBY)

    def get(self, selection: str, seconds: float, *, applied: bool = False) -> str:
        return f"<get>{selection}</get>"

    def blame(self, error: RpcError, step: str, verb: str, path: Path | Region | None) -> RpcError:
        """Say whose error it is, at which step and on which path."""
        path = error.path or path
        error.message = f"{self.name} {verb}{f' {path}' if path else ''}: {error.message} (step: {step})"
        error.path = path if isinstance(path, Path) else None
        error.info += ((f"{{{CHASSIS}}}card", self.name), (f"{{{CHASSIS}}}step", step))
        return error

    async def ask(
        self,
        body: str,
        seconds: float,
        schema: Schema,
        step: str,
        label: Label | None = None,
        path: Path | Region | None = None,
        link: Link | None = None,
    ) -> Element:
        """The reply, if it holds no error. `link` ties the request to one connection."""
        failed = "failed on" if path else "failed"
        if link is None and not self.reachable:
            raise self.blame(Unanswered("operation-failed", f"it is {self.state.value}"), step, failed, path)
        link = link or self.link
        assert link
        try:
            answer = await link.call(body, seconds, label)
        except (TimeoutError, Closed) as error:
            self.timeouts[step] += isinstance(error, TimeoutError)
            why = str(error) or f"no answer within {seconds:.3g} s"
            raise self.blame(Unanswered("operation-failed", why), step, failed, path) from None
        except RpcError as error:
            raise self.blame(error, step, failed, path) from None
        if refusal := error_in(answer, schema):
            verb = "refused" if refusal.tag != "operation-failed" else "failed on" if refusal.path else failed
            raise self.blame(refusal, step, verb, path)
        return answer


class PlainAgent(SubAgent):
    """It speaks only the draft: it keeps its own configuration, and is forgotten when it leaves."""

    def __init__(self, name: str, namespaces: frozenset[str]) -> None:
        super().__init__(name)
        self.namespaces = namespaces  # from its hello

    def may_answer(self, namespace: str) -> bool:
        """Whether an RPC in `namespace` can be its: it has announced that namespace, or registered in it."""
        registered = (selector.namespace for region in self.regions for selector in region.selectors)
        return namespace in self.namespaces or namespace in registered


class Card(SubAgent):
    """A managed card, connected or not. The master stores its configuration and its `record`."""

    def __init__(self, name: str, record: CardRecord | None = None) -> None:
        super().__init__(name)
        self.record = record  # None until its first join
        self.joined = False
        self.standing_by = False
        self.silent = False
        self.can_watch = False  # a card of release 0.1.0 cannot, and is polled
        self.problem = ""
        self.sequence = 0
        self._clocks: tuple[float, float] | None = None  # its own as last heard, and ours then
        self.doubts = 0  # counts the reasons to resync, so that one that comes during a resync is not lost
        self.suspects = EMPTY  # what it may hold beyond its slice, in case it has lost its own footprint
        self._suspected = 0
        self.told_defaults: DefaultTable = {}  # the master's, as it last heard them
        self.kept_defaults: DefaultTable = {}  # its own, of the modules where it applies others than those
        self.seen: tuple[Position, ...] | None = None  # as it said at its join, if it keeps them
        self.advanced = asyncio.Event()  # it is yet to be told its position
        self.doubted = asyncio.Event()  # set by each new doubt
        self.needs_sync = asyncio.Event()
        self.needs_sync.set()

    @property
    def regions(self) -> Sequence[Region]:
        if self.record is None:
            return ()
        return (
            (*self.record.regions, sm.entry_region(self.name)) if self.record.has_sm else self.record.regions
        )

    @property
    def reports(self) -> Sequence[Region]:
        return self.record.reports if self.record else ()

    @property
    def state(self) -> State:
        if super().state is State.ABSENT:
            return State.ABSENT
        if not self.joined:
            return State.STANDBY if self.standing_by else State.ABSENT
        if self.silent:
            return State.SILENT
        if self.needs_sync.is_set():
            return State.OUT_OF_SYNC if self.problem else State.SYNCING
        return State.IN_SYNC

    def get(self, selection: str, seconds: float, *, applied: bool = False) -> str:
        """It is told how long we wait, so that it can answer without a module that hangs."""
        also = ' applied="true"' * applied
        return f'<get seconds="{seconds}" faults="true"{also}>{selection}</get>'

    def blame(self, error: RpcError, step: str, verb: str, path: Path | Region | None) -> RpcError:
        """If the card has several modules, the message also names the one at fault."""
        super().blame(error, step, verb, path)
        module = dict(error.info).get(f"{{{CHASSIS}}}module")
        if module and self.record and self.record.modules[1:] and f"module {module}" not in error.message:
            error.message += f" (module: {module})"
        return error

    def heard_clock(self, clock: float) -> None:
        self._clocks = clock, time.monotonic()

    def clock_in(self, seconds: float) -> float | None:
        """A time that its clock will have reached in so many seconds, however its rate differs from ours."""
        if self._clocks is None:
            return None
        clock, heard_at = self._clocks
        return clock + (time.monotonic() - heard_at + seconds) * _SLOWEST_CLOCK

    def mark_out_of_sync(self, problem: str = "") -> None:
        """The card may not hold its slice."""
        self.doubts += 1
        self.problem = problem or self.problem
        self.doubted.set()
        self.needs_sync.set()

    def suspect(self, schema: Schema, changes: Sequence[Change]) -> None:
        """The card may be on either side of these changes."""
        made = [
            Change(change.path, None, change.before if change.after is None else change.after)
            for change in changes
            if not isinstance(change.after, tuple) and change.path.steps[0].member != rules.TOP
        ]
        if self._suspected + (size := len(pack(made))) <= MAX_SUSPECT_BYTES:
            self._suspected += size
            self.suspects = overlay(patch(schema.root, EMPTY, made), self.suspects)

    def synced(self, doubts_at_start: int) -> None:
        self.problem = ""
        if self.doubts == doubts_at_start:
            self.suspects, self._suspected = EMPTY, 0
            self.needs_sync.clear()
