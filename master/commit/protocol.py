"""One all-or-nothing commit, as a state machine with no I/O.

Every participant checks, then every one applies, then the store is written. After any failure, each that
was asked to apply undoes it. One whose apply or undo cannot be accounted for is in doubt, and is resynced.

A lone participant waits for no other, so it may be allowed to apply ahead: straight after its own check.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum, auto
from typing import Generic, TypeVar

from msgspec import Struct

P = TypeVar("P")


class Step(Enum):
    CHECK = "check"
    APPLY = "apply"
    WRITE = "write"
    UNDO = "undo"


class Answer(Enum):
    OK = auto()
    APPLIED = auto()  # to a check: it passed, and was applied ahead
    ERROR = auto()
    NONE = auto()  # too late, or the link was lost


class Ask(Struct, Generic[P], frozen=True):
    """A step to start. The write is asked of None, which stands for the store."""

    participant: P | None
    step: Step


class Commit(Generic[P]):
    """`succeeded` is None until it is over."""

    def __init__(self, participants: Iterable[P], check_only: bool = False, ahead: bool = False) -> None:
        self._participants = list(participants)
        self.ahead = ahead and len(self._participants) == 1 and not check_only
        self._check_only = check_only
        self._step = Step.CHECK
        self._awaited: set[P | None] = set()
        self._failed = False
        self.in_doubt: list[P] = []
        self.succeeded: bool | None = None

    def start(self) -> list[Ask[P]]:
        return self._begin(Step.CHECK)

    def answered(self, participant: P | None, answer: Answer) -> list[Ask[P]]:
        self._awaited.remove(participant)
        if answer is Answer.APPLIED:
            if not (self.ahead and self._step is Step.CHECK):
                raise ValueError("only a check that may be applied ahead can be answered so")
            return self._begin(Step.WRITE)
        self._failed |= answer is not Answer.OK
        # A check changes nothing, so after a failure the rest need not be heard.
        if self._step is Step.CHECK and self._failed:
            self.in_doubt = self._participants if self.ahead and answer is Answer.NONE else []
            self.succeeded = False
            return []
        lost = answer is Answer.NONE or (self._step is Step.UNDO and answer is Answer.ERROR)
        if lost and participant is not None:
            self.in_doubt.append(participant)
        return [] if self._awaited else self._advance()

    def _advance(self) -> list[Ask[P]]:
        if self._step is Step.UNDO:
            self.succeeded = False
        elif self._failed:
            return self._begin(Step.UNDO)
        elif self._step is Step.WRITE or self._check_only:
            self.succeeded = True
        else:
            return self._begin(Step.APPLY if self._step is Step.CHECK else Step.WRITE)
        return []

    def _begin(self, step: Step) -> list[Ask[P]]:
        self._step = step
        asked: list[P | None] = (
            [None] if step is Step.WRITE else [p for p in self._participants if p not in self.in_doubt]
        )
        self._awaited = set(asked)
        return [Ask(participant, step) for participant in asked] or self._advance()
