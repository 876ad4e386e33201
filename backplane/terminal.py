"""Writing to a terminal or a log. Text from users and cards stays text: it cannot move the cursor."""

import logging
import re
import sys

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(text: str) -> str:
    return inert(text).replace("\n", "\\n")


def inert_xml(text: str) -> str:
    """Character references, so that the XML still reads back the same."""
    return _CONTROL.sub(lambda match: f"&#{ord(match[0])};", text)


def inert_json(text: str) -> str:
    return _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


class Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return one_line(super().formatMessage(record))

    def formatException(self, ei: object) -> str:
        return inert(super().formatException(sys.exc_info() if not isinstance(ei, tuple) else ei))


def start_logging(who: str, level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(f"%(asctime)s {who}: %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for library in ("asyncssh", "paramiko", "ncclient"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
