"""The card's side of a module: the handlers and services that tie them, and the request being served."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.path import Steps
from backplane.yang.schema.sources import Model

Handler = Callable[..., Any]


@dataclass
class Wiring:
    """What ties a module to the card that runs it."""

    takes_trees: bool = False  # the card's own modules are given their slice, not changes
    models: Mapping[str, Model] = field(default_factory=dict)  # in addition to those that `yang` names
    start: Handler | None = None
    stop: Handler | None = None
    check: Handler | None = None
    apply: Handler | None = None
    state: Handler | None = None
    render: Handler | None = None
    actual: Handler | None = None
    rpcs: dict[str, Handler] = field(default_factory=dict)
    actions: dict[str, Handler] = field(default_factory=dict)
    timeouts: dict[tuple[str, str], float] = field(default_factory=dict)  # by "rpc" or "action", and name
    notify: Callable[[str, Mapping[str, Any], object], None] | None = None
    publish: Callable[[object, object, str | None, bool], None] | None = None
    withdraw: Callable[[], None] = lambda: None  # all that it has published
    tell: Callable[[Steps], None] = lambda _: None  # that its state has changed at a path
    config: Callable[[object], Any] | None = None
    tree: Callable[[], Node] = lambda: EMPTY  # that `config` reads


@dataclass
class Request:
    """What a handler is being called for. A task that the handler starts outlives it, and finds it `over`."""

    caller: str | None
    tree: Callable[[], Node] | None = None  # the configuration as this call leaves it
    over: bool = False

    def __enter__(self) -> None:
        """For the card, around its call of a handler."""
        self._token = _REQUEST.set(self)

    def __exit__(self, *_: object) -> None:
        self.over = True
        _REQUEST.reset(self._token)


_REQUEST: ContextVar[Request | None] = ContextVar("request", default=None)


def current_request() -> Request:
    request = _REQUEST.get()
    return request if request and not request.over else Request(None)
