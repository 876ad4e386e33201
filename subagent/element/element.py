"""The policy element: it keeps the modules' wishes true at the repository, the registry and the observer."""

from __future__ import annotations

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Literal, TypeVar

from msgspec import Raw, Struct

from backplane.addresses import join_address
from backplane.background import Background
from backplane.backoff import Backoff
from backplane.errors import SetupError
from backplane.opflex.messages import SERVICES, OpflexError, Report, Role, Target, Trigger, read
from backplane.opflex.object_tree import ObjectTree, endpoint_identifiers, policy_names
from backplane.opflex.objects import ManagedObject
from lfb.policy import MAX_WAITING, PolicyWishes
from subagent.element.cache import Cache, UpdateParams
from subagent.element.connection import Connection, Welcome
from subagent.settings import Address, ElementSettings

log = logging.getLogger(__name__)
K = TypeVar("K")
V = TypeVar("V")

FAILURES_BEFORE_ALARM = 3
LONGEST_RETRY_SECONDS = 2.0
_FIRST_RETRY_SECONDS = 0.1
_BATCH = 500

_Kind = Literal["policy", "endpoint"]  # as the names of methods and members begin


class Element:
    """One card's OpFlex client, which `Rendering` runs."""

    def __init__(
        self,
        name: str,
        settings: ElementSettings,
        wishes: Callable[[], Sequence[PolicyWishes]],
        on_change: Callable[[], None],
        on_alarm: Callable[[str | None], None],
    ) -> None:
        self._name, self._settings, self._wishes = name, settings, wishes
        self._on_change, self._on_alarm = on_change, on_alarm
        self.policy = Cache(ObjectTree(policy_names), follows_references=True)
        self.endpoints = Cache(ObjectTree(endpoint_identifiers), follows_references=False)
        self.alarm: str | None = None
        self._domain = settings.domain
        self._addresses = dict(settings.addresses)
        self._redirected: dict[Role, Address] = {}  # by a standby, until that address fails
        self._wakes: dict[Address, asyncio.Event] = {}
        self._work = Background()
        self._declared: dict[str, tuple[ManagedObject, float]] = {}  # with when to declare it again
        self._triggered: dict[Target, tuple[str, float]] = {}  # its subject, and until when a peer wants it

    def learn(self, repository: Address | None, domain: str | None) -> None:
        """From the card's master. What was configured wins."""
        self._domain = self._settings.domain or domain or self._domain
        self._redirected.clear()
        self._assign({Role.REPOSITORY: repository} if repository else {})

    def _assign(self, learned: Mapping[Role, Address]) -> None:
        addresses = {**learned, **self._settings.addresses, **self._redirected}
        self._lapse([role for role, at in addresses.items() if self._addresses.get(role) != at])
        self._addresses |= addresses
        self.wake()

    def wake(self) -> None:
        """A card connects once one of its modules has wished for something."""
        if self._domain and any(wishes.used for wishes in self._wishes()):
            for address in set(self._addresses.values()) - self._wakes.keys():
                self._wakes[address] = asyncio.Event()
                self._work.start(self._stay_connected(address))
        for event in self._wakes.values():
            event.set()

    def close(self) -> None:
        self._work.cancel()

    @property
    def settled(self) -> bool:
        """False while references are still being followed, when a rendering would be of half a policy."""
        return self.alarm is not None or self.policy.complete(self.policy.closure(self._policy_roots()))

    @property
    def has_resolved(self) -> bool:
        """Whether the repository has given all that is wished for, or the registry if that is all."""
        roots = self._policy_roots()
        cache, wanted = (self.policy, roots) if roots else (self.endpoints, self._endpoint_roots())
        return self.alarm is None and cache.complete(cache.closure(wanted))

    def _gathered(self, pick: Callable[[PolicyWishes], Mapping[K, V]]) -> dict[K, V]:
        found: dict[K, V] = {}
        for wishes in self._wishes():
            with wishes.lock:
                found |= pick(wishes)
        return found

    def _policy_roots(self) -> dict[Target, str]:
        now = time.monotonic()
        self._triggered = {target: held for target, held in self._triggered.items() if held[1] > now}
        triggered = {target: subject for target, (subject, _) in self._triggered.items()}
        return triggered | self._gathered(lambda wishes: wishes.policy)

    def _endpoint_roots(self) -> dict[Target, str]:
        return self._gathered(lambda wishes: wishes.watched)

    def _roles_at(self, address: Address) -> list[Role]:
        return [role for role, at in self._addresses.items() if at == address]

    async def _stay_connected(self, address: Address) -> None:
        failures, backoff = 0, Backoff(_FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
        while self._roles_at(address):
            try:
                connection = await Connection.dial(address, self._settings, self._take)
                try:
                    self._welcomed(address, await connection.identify(self._name, self._domain or ""))
                    while self._roles_at(address):
                        await self._serve_round(connection, address)
                        failures = 0
                        backoff.reset()
                        await self._rest(connection, address)
                finally:
                    connection.close()
            except (OSError, OpflexError, SetupError) as error:
                failures += 1
                problem = f"OpFlex at {join_address(*address)}: {str(error) or 'no answer'}"
                needed = Role.REPOSITORY in self._roles_at(address) and self._policy_roots()
                if failures >= FAILURES_BEFORE_ALARM and needed:
                    self._set_alarm(problem)
                elif failures == FAILURES_BEFORE_ALARM:
                    log.info("%s; will keep trying", problem)
                if address in self._redirected.values():
                    self._redirected.clear()
                    self._assign({})
                await backoff.wait_after_failure()
        del self._wakes[address]

    def _welcomed(self, address: Address, welcome: Welcome) -> None:
        if not welcome.my_role:  # a standby, which lists the active master first
            listed = {role: welcome.address_of(role) for role in self._roles_at(address)}
            self._redirected |= {role: at for role, at in listed.items() if at and at != address}
            self._assign({})
            raise ConnectionError("it is a standby")
        if Role.REPOSITORY in self._roles_at(address):
            found = {r: address if r.value in welcome.my_role else welcome.address_of(r) for r in SERVICES}
            self._assign({role: at for role, at in found.items() if at})
        self._lapse(self._roles_at(address))

    def _lapse(self, roles: Sequence[Role]) -> None:
        """Whoever has these roles now knows nothing of this element."""
        if Role.REPOSITORY in roles:
            self.policy.lapse()
        if Role.REGISTRY in roles:
            self.endpoints.lapse()
            self._declared = {uri: (one, 0.0) for uri, (one, _) in self._declared.items()}

    async def _rest(self, connection: Connection, address: Address) -> None:
        woken = asyncio.create_task(self._wakes[address].wait())
        try:
            done, _ = await asyncio.wait(
                [woken, connection.reading], timeout=self._pause, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            woken.cancel()
        if woken not in done:
            await connection.call("echo", [])

    async def _serve_round(self, connection: Connection, address: Address) -> None:
        self._wakes[address].clear()
        roles = self._roles_at(address)
        if Role.REGISTRY in roles:
            await self._declare(connection)
            await self._keep_resolved(connection, self.endpoints, "endpoint", self._endpoint_roots)
        if Role.REPOSITORY in roles:
            await self._keep_resolved(connection, self.policy, "policy", self._policy_roots)
            self._set_alarm(self._refusal_of_all(address))
        for wishes in self._wishes():
            if Role.REPOSITORY in roles:
                await self._send_waiting(
                    connection, "trigger_policy", wishes.triggers, lambda trigger: trigger
                )
            if Role.OBSERVER in roles:
                await self._send_waiting(connection, "state_report", wishes.reports, _flat_report)

    def _refusal_of_all(self, address: Address) -> str | None:
        """A repository that refuses every wish is as good as out of reach."""
        whys = [self.policy.refusals.get(root) for root in self._policy_roots()]
        return f"OpFlex at {join_address(*address)}: {whys[0]}" if whys and None not in whys else None

    async def _send_waiting(
        self, connection: Connection, method: str, waiting: deque[Any], form: Callable[[Any], object]
    ) -> None:
        """It stops after a while, so that a module that keeps reporting lets no lease run out."""
        end = time.monotonic() + self._pause
        while waiting:
            message = waiting.popleft()
            try:
                await _tell(connection, method, [form(message)])
            except OSError:
                if len(waiting) < MAX_WAITING:  # else it is the oldest, and gives way
                    waiting.appendleft(message)
                raise
            if time.monotonic() > end:
                self.wake()
                return

    @property
    def _pause(self) -> float:
        return min(self._settings.prr / 8, 5.0)

    def _refresh_time(self) -> float:
        return time.monotonic() + self._settings.prr * random.uniform(1 / 3, 1 / 2)

    async def _keep_resolved(
        self, connection: Connection, cache: Cache, kind: _Kind, roots: Callable[[], Mapping[Target, str]]
    ) -> None:
        began = time.monotonic()
        while True:  # each answer may refer to more
            wanted = cache.closure(roots())
            due = dict(islice(cache.due(wanted, began).items(), _BATCH))
            if not due:
                break
            await self._resolve(connection, cache, kind, due)
        if unwanted := cache.drop_all_but(wanted):
            self._on_change()
            await _tell(connection, f"{kind}_unresolve", _requests(kind, unwanted, {}))

    async def _resolve(
        self, connection: Connection, cache: Cache, kind: _Kind, asked: Mapping[Target, str]
    ) -> None:
        """One bad item fails a whole request, so a refused one is asked again in halves."""

        def resolved(result: Raw) -> None:
            cache.resolved(asked, read(result, _Resolved).objects, self._refresh_time())
            self._on_change()

        try:
            await connection.call(
                f"{kind}_resolve", _requests(kind, asked, {"prr": self._settings.prr}), resolved
            )
        except OpflexError as error:
            if error.code == "ESTATE":  # of the connection, not of an item
                raise
            items = list(asked.items())
            if half := len(items) // 2:
                for part in (items[:half], items[half:]):
                    await self._resolve(connection, cache, kind, dict(part))
                return
            ((target, subject),) = items
            if target not in cache.refusals:
                log.warning("cannot resolve the %s %s: %s", kind, target.uri or target.name, error)
            cache.refused(target, subject, str(error), self._refresh_time())
            self._on_change()

    async def _declare(self, connection: Connection) -> None:
        wanted = self._gathered(lambda wishes: wishes.endpoints)
        for uri in self._declared.keys() - wanted.keys():
            with suppress(OpflexError):  # it has moved to another element
                await connection.call(
                    "endpoint_undeclare", [{"subject": self._declared[uri][0].subject, "endpoint_uri": uri}]
                )
            del self._declared[uri]
        now = time.monotonic()
        due = [
            one
            for uri, one in wanted.items()
            if (known := self._declared.get(uri)) is None or known[0] != one or known[1] <= now
        ]
        for start in range(0, len(due), _BATCH):
            batch = due[start : start + _BATCH]
            declaration = {"endpoint": [one.flat() for one in batch], "prr": self._settings.prr}
            await _tell(connection, "endpoint_declare", [declaration])
            self._declared |= {one.uri: (one, self._refresh_time()) for one in batch}

    def _take(self, method: str, params: Raw) -> None:
        match method:
            case "echo":
                return
            case "policy_update" | "endpoint_update":
                cache = self.policy if method == "policy_update" else self.endpoints
                for update in read(params, list[UpdateParams]):
                    cache.updated(update)
            case "trigger_policy":
                for trigger in read(params, list[Trigger]):
                    self._take_trigger(trigger)
            case _:
                raise OpflexError(f"there is no method {method[:80]}", "EUNSUPPORTED")
        self._on_change()
        self.wake()

    def _take_trigger(self, trigger: Trigger) -> None:
        subject, name = trigger.policy_type, trigger.policy_name
        # Spelled as a module's wish is, since the repository keeps one lease for both.
        target = Target(name) if name.startswith("/") else Target(None, subject, trigger.context, name)
        if target in self._triggered or len(self._triggered) < MAX_WAITING:
            self._triggered[target] = (subject, time.monotonic() + trigger.prr)

    def _set_alarm(self, problem: str | None) -> None:
        if (problem is None) != (self.alarm is None):
            self.alarm = problem
            self._on_alarm(problem)
            self._on_change()


class _Resolved(Struct):
    policy: list[ManagedObject] = []
    endpoint: list[ManagedObject] = []

    @property
    def objects(self) -> list[ManagedObject]:
        return self.policy + self.endpoint


async def _tell(connection: Connection, method: str, params: Iterable[object]) -> None:
    """A refusal is no reason to drop the connection, or to hold up what follows."""
    try:
        await connection.call(method, params)
    except OpflexError as error:
        log.warning("%s was refused: %s", method, error)


def _flat_report(report: Report) -> object:
    return {"object": report.object, "observable": [one.flat() for one in report.observable]}


def _requests(kind: _Kind, targets: Mapping[Target, str], more: Mapping[str, object]) -> list[object]:
    name = "name" if kind == "policy" else "identifier"
    return [
        {"subject": subject, **more}
        | ({f"{kind}_uri": t.uri} if t.uri else {f"{kind}_ident": {name: t.name, "context": t.context}})
        for t, subject in targets.items()
    ]
