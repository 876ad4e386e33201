"""Why a rule or a parameter is refused."""

from __future__ import annotations

from enum import IntEnum

from backplane.errors import RpcError


class Cause(IntEnum):
    """The draft's SMPER codes. It has none for the cases from 128 on."""

    CONDITION_MISSING = 1
    ACTIONS_MISSING = 2
    UNKNOWN_PARAMETER = 3
    CONDITION_UNSUPPORTED = 4
    CONDITION_MALFORMED = 5
    CONFLICT = 6
    BAD_ACTION = 8
    DUPLICATE_ID = 128
    UNKNOWN_ID = 129
    BAD_PARAMETER = 130
    PARAMETER_IN_USE = 131
    NO_ROOM = 132
    UNKNOWN_CARD = 133


class RuleError(RpcError):
    """A refusal that carries the draft's `Cause`, so that NETCONF and COPS can each report it."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__("invalid-value", message, app_tag=cause.name.lower().replace("_", "-"))
        self.cause = cause

    def of(self, subject: str) -> RuleError:
        return RuleError(self.cause, f"{subject}: {self.message}")
