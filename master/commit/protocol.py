"""One all-or-nothing commit, as a state machine with no I/O.

Every participant checks, then they apply, wave after wave, then the store is written. After any failure,
each that was asked to apply undoes it, the last wave first. One whose apply or undo cannot be accounted for
is in doubt, and is resynced. A follower that does not answer is dropped, and the commit goes on without it.

A lone participant waits for no other, so it may be allowed to apply ahead: straight after its own check.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from enum import Enum, auto
from typing import Generic, TypeVar

from msgspec import Struct

P = TypeVar("P")


class Step(Enum):
    """What a participant, or for the write the store, is asked to do."""

    CHECK = "check"
    APPLY = "apply"
    WRITE = "write"
    UNDO = "undo"


class Answer(Enum):
    """How a step has ended."""

    OK = auto()
    APPLIED = auto()  # to a check: it passed, and was applied ahead
    ERROR = auto()
    NONE = auto()  # too late, or the link was lost


class Ask(Struct, Generic[P], frozen=True):
    """A step to start. The write is asked of None, which stands for the store."""

    participant: P | None
    step: Step
    wave: int = 0


class Commit(Generic[P]):
    """`waves` are those that a participant applies in, if not the first. `succeeded` is None at first."""

    def __init__(
        self,
        participants: Iterable[P],
        check_only: bool = False,
        ahead: bool = False,
        followers: Collection[P] = (),
        waves: Mapping[P, Collection[int]] | None = None,
    ) -> None:
        self._waves = {participant: (waves or {}).get(participant, (0,)) for participant in participants}
        self.ahead = ahead and len(self._waves) == 1 and not check_only
        self._check_only, self._followers = check_only, followers
        self._step, self._wave = Step.CHECK, 0
        self._last_wave = max(map(max, self._waves.values()), default=0)
        self._awaited: set[P | None] = set()
        self._failed = False
        self.in_doubt: list[P] = []
        self.dropped: list[P] = []
        self.succeeded: bool | None = None

    def start(self) -> list[Ask[P]]:
        return self._begin(Step.CHECK, 0)

    def answered(self, participant: P | None, answer: Answer) -> list[Ask[P]]:
        self._awaited.remove(participant)
        if answer is Answer.APPLIED:
            if not (self.ahead and self._step is Step.CHECK):
                raise ValueError("only a check that may be applied ahead can be answered so")
            return self._begin(Step.WRITE, self._last_wave)
        is_dropped = answer is Answer.NONE and participant in self._followers
        self._failed |= answer is not Answer.OK and not is_dropped
        lost = answer is Answer.NONE or (self._step is Step.UNDO and answer is Answer.ERROR)
        if participant is not None:
            self.dropped += [participant] * is_dropped
            self.in_doubt += [participant] * (lost and (self._step is not Step.CHECK or self.ahead))
        # A check changes nothing, so after a failure the rest need not be heard.
        if self._step is Step.CHECK and self._failed:
            self.succeeded = False
            return []
        return [] if self._awaited else self._advance()

    def _advance(self) -> list[Ask[P]]:
        if self._step is Step.UNDO:
            if self._wave:
                return self._begin(Step.UNDO, self._wave - 1)
            self.succeeded = False
        elif self._failed:
            return self._begin(Step.UNDO, self._wave)
        elif self._step is Step.WRITE or self._check_only:
            self.succeeded = True
        elif self._step is Step.CHECK:
            return self._begin(Step.APPLY, 0)
        elif self._wave < self._last_wave:
            return self._begin(Step.APPLY, self._wave + 1)
        else:
            return self._begin(Step.WRITE, self._wave)
        return []

    def _begin(self, step: Step, wave: int) -> list[Ask[P]]:
        self._step, self._wave, gone = step, wave, (*self.in_doubt, *self.dropped)
        due = (
            p for p, waves in self._waves.items() if p not in gone and (step is Step.CHECK or wave in waves)
        )
        asked: list[P | None] = [None] if step is Step.WRITE else [*due]
        self._awaited = set(asked)
        return [Ask(participant, step, wave) for participant in asked] or self._advance()
