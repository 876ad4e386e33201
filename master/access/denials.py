"""Counting what NACM denies (RFC 8341 section 3.5.2), and logging it at a bounded rate."""

from __future__ import annotations

import logging
import time
from collections import Counter

log = logging.getLogger(__name__)

LINES = 10  # for one user and one kind of denial, in a window
WINDOW_SECONDS = 10.0


class Denials:
    """`counts` are by the names of the counters in `/nacm`. No user can crowd another out of the log."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self._logged = Counter[tuple[str, str]]()
        self._window_ends = 0.0

    def note(self, kind: str, user: str, what: str) -> None:
        self.counts[kind] += 1
        if (now := time.monotonic()) >= self._window_ends:
            self._logged, self._window_ends = Counter(), now + WINDOW_SECONDS
        self._logged[user, kind] += 1
        if (number := self._logged[user, kind]) <= LINES:
            more = f"; for up to {WINDOW_SECONDS:g} s, more of these are only counted" * (number == LINES)
            log.warning("access denied: %s may not %s%s", user, what[:300], more)
