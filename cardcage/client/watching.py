"""Watching a master over any number of connections, with nothing left out and nothing told twice."""

from __future__ import annotations

import re
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from hashlib import blake2b
from typing import Any, Protocol

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, SetupError
from backplane.netconf.messages import read_time, timestamp
from backplane.terminal import one_line
from backplane.yang.encoding.xml_reader import split_tag
from cardcage.client.session import Client, LoginRefused

IDLE_SECONDS = 10.0  # after so long without a notification, the master is asked if it is still there
MAX_RETRY_SECONDS = 2.0
MAX_REFUSALS = 3
MAX_REMEMBERED = 20_000  # events; more than a master keeps for a replay
_STREAMS = "urn:ietf:params:xml:ns:netmod:notification"
_FINAL_TAGS = ("access-denied", "invalid-value")
_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days"}


class Follower(Protocol):
    """What `watch` follows: events, or changes to data."""

    @property
    def is_ready(self) -> bool:
        """Whether all that happens from now on will be told."""

    def subscribe(self, client: Client) -> None: ...
    def idle(self, client: Client) -> None: ...
    def take(self, notification: Element) -> Iterator[dict[str, Any]]: ...


def read_since(text: str) -> datetime | timedelta | None:
    """An age such as `10m`, or a time of ISO 8601. One without a zone is in UTC, as `history` prints it."""
    with suppress(ValueError, OverflowError):
        if age := re.fullmatch(r"([0-9]{1,9}) ?([smhd])", text):
            return min(timedelta(**{_UNITS[age[2]]: int(age[1])}), timedelta(days=36500))
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None


def _tell(text: str) -> None:
    print(one_line(text), file=sys.stderr, flush=True)


def _as_event(notification: Element) -> dict[str, Any]:
    """With no schema, since cards may bring new models: leaves are strings, and repeats are lists."""
    event = next(e for e in notification if split_tag(e)[1] != "eventTime")
    namespace, name = split_tag(event)
    time = notification.findtext("{*}eventTime")
    return {"time": time, "event": name, "namespace": namespace, "data": _members(event)}


def _members(parent: Element) -> dict[str, Any]:
    found: dict[str, list[object]] = {}
    for one in parent:
        found.setdefault(split_tag(one)[1], []).append(_members(one) if len(one) else one.text or "")
    return {name: values if values[1:] else values[0] for name, values in found.items()}


class EventFollower:
    """Each connection replays all since the watch began, and what has been told already is passed over.

    To resume at the last event's time would lose those that a card had held back, which are older.
    """

    is_ready = True

    def __init__(self, xpath: str | None, since: datetime | timedelta | None) -> None:
        self._xpath, self._since = xpath, since
        self._start: datetime | None = None
        self._heard: datetime | None = None  # all up to then has been told, by the master's clock
        self._told: deque[bytes] = deque(maxlen=MAX_REMEMBERED)
        self._replayed: Counter[bytes] = Counter()

    def subscribe(self, client: Client) -> None:
        if self._start is None:
            now, since = client.clock(), self._since
            self._start = self._heard = now - since if isinstance(since, timedelta) else since or now
            if self._start > now:
                raise SetupError(f"--since is in the future; the master's time is {timestamp(now)}")
        client.subscribe(self._xpath, self._start)
        self._replayed = Counter(self._told)
        log = client.get(f'<filter><netconf xmlns="{_STREAMS}"/></filter>', state=True)
        begins = read_time(
            log.findtext(".//{*}replayLogAgedTime") or log.findtext(".//{*}replayLogCreationTime", "")
        )
        if begins and self._heard and begins > self._heard:
            _tell(
                f"cardcage: the master keeps no events from before {timestamp(begins)}; some may be missing"
            )
            self._heard = begins

    def idle(self, client: Client) -> None:
        self._heard = client.clock() - timedelta(seconds=IDLE_SECONDS)

    def take(self, notification: Element) -> Iterator[dict[str, Any]]:
        event = _as_event(notification)
        if (event["namespace"], event["event"]) == (_STREAMS, "replayComplete"):
            self._replayed.clear()
            return
        mark = blake2b(etree.tostring(notification), digest_size=16).digest()
        if self._replayed[mark]:
            self._replayed[mark] -= 1
            return
        self._told.append(mark)
        if self._heard and (moment := read_time(event["time"] or "")):
            self._heard = max(self._heard, moment)
        yield event


def watch(connect: Callable[[], Client], follower: Follower) -> Generator[dict[str, Any], None, None]:
    """It fails if the first connection does, and later only if the master refuses the login or the watch."""
    has_begun, failures, refusals = False, 0, 0
    while True:
        try:
            with connect() as client:
                follower.subscribe(client)
                while True:
                    if follower.is_ready and (failures or not has_begun):
                        _tell("Watching again." if has_begun else "Watching. Ctrl-C stops it.")
                        has_begun, failures, refusals = True, 0, 0
                    if (notification := client.notification(IDLE_SECONDS)) is None:
                        follower.idle(client)
                    else:
                        yield from follower.take(notification)
        except (SetupError, RpcError) as error:
            # A master that stops in the middle of a login seems to refuse it, so one refusal is not enough.
            refusals += isinstance(error, LoginRefused)
            if not has_begun or refusals == MAX_REFUSALS or getattr(error, "tag", "") in _FINAL_TAGS:
                raise
            if not failures:
                _tell(f"cardcage: {error}; trying again")
        failures += 1
        time.sleep(min(failures / 5, MAX_RETRY_SECONDS))
