"""Logs, as text or JSON. Each line says which card, user and commit it is about."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

from backplane.terminal import inert, inert_json, one_line

FORMAT_VARIABLE = "CARDCAGE_LOG_FORMAT"

_about: ContextVar[Mapping[str, object] | None] = ContextVar("about", default=None)


@contextmanager
def about(**fields: object) -> Iterator[None]:
    """Within this, and in the tasks that it starts, lines carry those of the fields that have a value."""
    token = _about.set({**(_about.get() or {}), **{name: value for name, value in fields.items() if value}})
    try:
        yield
    finally:
        _about.reset(token)


class Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        fields = " ".join(f"{name}={value}" for name, value in (_about.get() or {}).items())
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
            **(_about.get() or {}),
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return inert_json(json.dumps(line, default=str))


def start_logging(who: str, level: int = logging.INFO, is_card: bool = False) -> None:
    handler = logging.StreamHandler()
    if os.environ.get(FORMAT_VARIABLE) == "json":
        handler.setFormatter(_JsonFormatter({"process": who} | ({"card": who} if is_card else {})))
    else:
        handler.setFormatter(Formatter(f"%(asctime)s {who}: %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for library in ("asyncssh", "paramiko", "ncclient", "httpx", "httpcore"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
