"""What a module's author writes: its models, the part of the tree that it owns, and its handlers."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from backplane.directory import NAME, NAME_RULE
from lfb.policy import PolicyWishes
from lfb.wiring import Handler, Wiring, current_request

H = TypeVar("H", bound=Handler)

MAX_CALL_SECONDS = 86_400.0  # the longest time-out of an RPC or an action


@dataclass(frozen=True)
class CardInfo:
    """What a card tells a module about itself. It is the argument of the `create(card)` in a module's file.

    - `name`: the card's name in the chassis.
    - `attributes`: facts about the card, such as its slot. They come from `--attribute` or from a controller,
      and the dict always holds the current ones.
    - `directory`: where the card keeps its own files. It outlives the card's process.
    - `parameters`: what this module was loaded with, as by `cardcage module load --parameter`.
    """

    name: str
    attributes: dict[str, str]
    directory: Path
    parameters: Mapping[str, str] = field(default_factory=dict)


class _Logger(logging.Logger):
    """A module's own, so that it goes with the module and two cards in one process do not share it."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.parent = logging.root

    def isEnabledFor(self, level: int) -> bool:
        """The base class has a cache, which is cleared only for loggers that `logging` knows by name."""
        return level >= self.getEffectiveLevel()


class Module:
    """One function of a card: its YANG models, its part of the tree, and its handlers.

    - `name`, `version`: what commands and other modules know it by.
    - `yang`: one model or several. Each is a file, relative to the Python file, or the name of a YANG module
      that is beside that file, is under one of `yang_dirs`, or comes with pyang.
    - `owns`: XPaths of the nodes whose changes it is given and whose state it gives. A node has one owner. A
      path names a node (`/fans`), an entry (`/fans/fan[id='1']`), or the entries whose key has a prefix
      (`/ports/port[starts-with(name,'eth1/')]`).
    - `follows`: XPaths of shared configuration whose changes it is given too. Any number of modules may
      follow a node. These paths may go on below a list's entries: `/ports/port/lldp`.
    - `reports`: XPaths, like those of `follows`, for which it gives state without owning them.
    - `yang_dirs`: more directories to search for models and their imports, relative to the Python file.
    - `features`: for each YANG module, the features that are on. One that is not named has them all.
    - `initial`: configuration for a master that has never seen this module on this card. What the master
      already has wins.
    - `requires`: the modules that must be loaded too. They start before this one, and stop after it.
    - `parameters`: the names of the parameters that it may be loaded with.
    - `attributes`: the names of the card's attributes that a controller may set.

    A single model, path or name needs no list around it.

    The methods from `start` to `action` are decorators, which register a handler. A handler is async, or a
    plain function, which runs in a thread.

    `module.log` is the module's `logging.Logger`, and `module.policy` its `PolicyWishes`.
    """

    def __init__(
        self,
        name: str,
        yang: str | Path | Sequence[str | Path] = (),
        owns: str | Sequence[str] = (),
        *,
        follows: str | Sequence[str] = (),
        reports: str | Sequence[str] = (),
        yang_dirs: str | Path | Sequence[str | Path] = (),
        features: Mapping[str, Sequence[str]] | None = None,
        initial: Mapping[str, Any] | None = None,
        version: str = "1.0",
        requires: str | Sequence[str] = (),
        parameters: str | Sequence[str] = (),
        attributes: str | Sequence[str] = (),
    ) -> None:
        for text in (name, version):
            if not NAME.fullmatch(text):
                raise ValueError(f"{text!r} cannot be a module's name or version, which are {NAME_RULE}")
        self.name, self.version = name, version
        self.requires = tuple(_listed(requires))
        self.parameters, self.attributes = tuple(_listed(parameters)), tuple(_listed(attributes))
        self.log = _Logger(name)
        self.home = Path(sys._getframe(1).f_globals.get("__file__", "./-")).resolve().parent
        self.yang = [self.home / model if model.endswith(".yang") else model for model in _listed(yang)]
        self.yang_dirs = [self.home / place for place in _listed(yang_dirs)]
        self.owns, self.follows, self.reports = _listed(owns), _listed(follows), _listed(reports)
        self.features = dict(features or {})
        self.initial = initial or {}
        self.policy = PolicyWishes()
        self.wiring = Wiring()

    @property
    def caller(self) -> str | None:
        """In a handler, the user whose request it serves. None in a resync, or for a rule or policy."""
        return current_request().caller

    def config(self, path: object) -> Any:
        """Read what the module owns or follows at `path`, an XPath or a `Path`, with defaults filled in.

        The result is a dict, a list, a leaf's value or None. A path that can name several nodes, such as
        `/vlans/vlan/id`, gives a list. `check` and `apply` see the tree as their batch leaves it; elsewhere
        it is as last applied.

        A predicate may only test a key. Any other, a path of state, or one that is in no model raises
        `ValueError`.
        """
        if self.wiring.config is None:
            raise RuntimeError(f"the module {self.name} is not running on a card yet")
        return self.wiring.config(path)

    def start(self, handler: H) -> H:
        """`handler()` runs before the module's first apply, for up to 10 s. Open the hardware here."""
        self.wiring.start = handler
        return handler

    def stop(self, handler: H) -> H:
        """`handler()` ends what the module has started, within 10 s.

        It runs when the module is unloaded, when the card stops, and after a `start` that failed.
        """
        self.wiring.stop = handler
        return handler

    def check(self, handler: H) -> H:
        """`handler(changes)` sees a commit's `Change`s, and may raise `Refused`. It must change nothing."""
        self.wiring.check = handler
        return handler

    def apply(self, handler: H) -> H:
        """`handler(changes)` carries out a batch of `Change`s.

        To undo a batch, it is given the inverse changes in reverse order.
        """
        self.wiring.apply = handler
        return handler

    def state(self, handler: H) -> H:
        """`handler()` returns the module's state, as dicts and lists from the top of the tree.

        A handler with a parameter, `handler(wanted)`, is given the `Path`s that one request asks for. It may
        return more. What lies outside `owns` and `reports` is dropped.
        """
        self.wiring.state = handler
        return handler

    def render(self, handler: H) -> H:
        """`handler(policy)` returns all the configuration that the resolved OpFlex `Policy` calls for.

        It is called when the policy, the module's wishes or the configuration change, once all references are
        resolved. What differs from its last result goes to `check` and `apply`.
        """
        self.wiring.render, self.policy.used = handler, True
        return handler

    def actual(self, handler: H) -> H:
        """`handler()` returns configuration leaves as the device has them.

        It is called every second. Leaves that differ from what was applied go to `apply` again.
        """
        self.wiring.actual = handler
        return handler

    def rpc(self, name: str, timeout: float | None = None) -> Callable[[H], H]:
        """`handler(input)` serves the RPC `name`. It takes a dict, and returns the output or None.

        With `timeout`, card and master wait that many seconds for it, in place of their usual time.
        """
        self._allow("rpc", name, timeout)
        return partial(_register, self.wiring.rpcs, name)

    def action(self, name: str, timeout: float | None = None) -> Callable[[H], H]:
        """`handler(path, input)` serves the action `name`, on the node at `path`.

        Where the models have several actions of one name, give the whole way: `/fans/fan/reset`. The input,
        the output and `timeout` are as for `rpc`.
        """
        self._allow("action", name, timeout)
        return partial(_register, self.wiring.actions, name)

    def _allow(self, kind: str, name: str, timeout: float | None) -> None:
        if timeout is None:
            return
        if not isinstance(timeout, int | float) or not 0 < timeout <= MAX_CALL_SECONDS:
            raise ValueError(
                f"the timeout of {name} must be above 0 and at most {MAX_CALL_SECONDS:g} seconds"
            )
        self.wiring.timeouts[kind, name] = timeout

    def publish(
        self, path: object, value: object, origin: str | None = None, *, partial: bool = False
    ) -> None:
        """Make `value` the state at `path`, from any thread. A module's `start` is its first chance.

        `path` is an XPath or a `Path`, of a leaf, a container, an entry or a whole list. The value takes the
        place of all that was published at or below it, and None withdraws that. `origin` is "learned",
        "system", "dynamic", "unknown", or a model's own identity as "module:name".

        With `partial`, the value is some entries of the list at `path`, and the others stay as they are.

        A value that does not fit the model, lies outside `owns` and `reports`, or would pass the bound on
        published state raises `ValueError`.
        """
        if self.wiring.publish is None:
            raise RuntimeError(f"the module {self.name} is not running on a card yet; publish from `start`")
        self.wiring.publish(path, value, origin, partial)

    def notify(self, name: str, content: Mapping[str, Any] | None = None, at: object = None) -> None:
        """Send the notification `name`, with the leaves in `content`, from any thread.

        One that is defined inside a node is sent `at` that node's path. The card must own, follow or report
        the node, or something in it.
        """
        if self.wiring.notify is None:
            raise RuntimeError(f"the module {self.name} is not running on a card yet")
        self.wiring.notify(name, content or {}, at)


def _listed(given: str | Path | Sequence[str | Path]) -> list[str]:
    return [str(given)] if isinstance(given, str | Path) else list(map(str, given))


def _register(handlers: dict[str, Handler], name: str, handler: H) -> H:
    handlers[name] = handler
    return handler
