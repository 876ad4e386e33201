"""Writing to a terminal or a log. Text from users and cards stays text: it cannot move the cursor."""

import re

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
