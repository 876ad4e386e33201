"""Logs, as text or JSON. Each line says which card, user and commit it is about."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, Token
from datetime import UTC, datetime
from types import MappingProxyType

from backplane.terminal import inert, inert_json, one_line

FORMAT_VARIABLE = "CARDCAGE_LOG_FORMAT"

_about: ContextVar[Mapping[str, object]] = ContextVar("about", default=MappingProxyType({}))


def label(**fields: object) -> Token[Mapping[str, object]]:
    """For the rest of this task, and in those that it starts, lines carry the fields that have a value."""
    return _about.set({**_about.get(), **{name: value for name, value in fields.items() if value}})


@contextmanager
def about(**fields: object) -> Iterator[None]:
    """A label that ends with the block."""
    token = label(**fields)
    try:
        yield
    finally:
        _about.reset(token)


class Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        fields = " ".join(f"{name}={value}" for name, value in _about.get().items())
        return one_line(super().formatMessage(record) + (f" [{fields}]" if fields else ""))

    def formatException(self, ei: object) -> str:
        return inert(super().formatException(sys.exc_info() if not isinstance(ei, tuple) else ei))


class _JsonFormatter(logging.Formatter):
    def __init__(self, fixed: Mapping[str, str]) -> None:
        super().__init__()
        self._fixed = fixed

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            **self._fixed,
            **_about.get(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return inert_json(json.dumps(line, default=str))


def start_logging(who: str, level: int = logging.INFO, is_card: bool = False) -> None:
    # No line shows where it was logged, or by which thread, and finding that out is most of its cost.
    logging._srcfile = None
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    if os.environ.get(FORMAT_VARIABLE) == "json":
        handler.setFormatter(_JsonFormatter({"process": who} | ({"card": who} if is_card else {})))
    else:
        handler.setFormatter(Formatter(f"%(asctime)s {who}: %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for library in ("asyncssh", "paramiko", "ncclient", "httpx", "httpcore"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
