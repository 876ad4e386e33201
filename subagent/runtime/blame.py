"""Putting a handler's error on its own module and its own changes, and not on another's."""

from __future__ import annotations

from collections.abc import Sequence

from backplane.errors import RpcError
from backplane.netconf.names import CHASSIS
from backplane.yang.data.changes import Change, holder_of
from backplane.yang.path import Path
from lfb import Module


class Blaming:
    """An error with no path gets the deepest node that holds all of `changes`, or else the first of them."""

    def __init__(self, module: Module, changes: Sequence[Change]) -> None:
        self._module, self._changes = module, changes

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, RpcError):
            blamed = refusal_at(error, error.path or _holder(self._changes))
            if not self._module.wiring.takes_trees:  # those are the card's own
                blamed.info += ((f"{{{CHASSIS}}}module", self._module.name),)
            raise blamed from None


def refusal_at(error: RpcError, path: Path | None) -> RpcError:
    """A copy, since a module may raise the same object again for other changes."""
    copy = Exception.__new__(type(error), *error.args)
    vars(copy).update(vars(error), path=path)
    return copy


def _holder(changes: Sequence[Change]) -> Path | None:
    return (Path(holder_of(changes)) or changes[0].path) if changes else None
