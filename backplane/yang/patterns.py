"""XML Schema regular expressions (RFC 7950 section 9.4.5) as Python's."""

import re
from collections.abc import Callable
from functools import cache, lru_cache

# elementpath passes these through outside a class, where Python gives them other meanings than XSD does.
_SHORTHANDS = frozenset({r"\w", r"\W", r"\s", r"\S"})


def translate(pattern: str) -> str:
    from elementpath.regex import RegexError, translate_pattern  # slow to import, and often not needed

    pieces, depth = [], 0
    for piece in re.findall(r"\\.|.", pattern, re.DOTALL):
        depth += (piece == "[") - (piece == "]")
        pieces.append(f"[{piece}]" if piece in _SHORTHANDS and not depth else piece)
    try:
        return translate_pattern(
            "".join(pieces), back_references=False, lazy_quantifiers=False, anchors=False
        )
    except RegexError as error:
        raise ValueError(str(error)) from None


@lru_cache(maxsize=4096)
def matcher(pattern: str) -> Callable[[str], bool]:
    """Compiled on first use: most patterns of a large model never meet a value."""
    compiled = cache(lambda: re.compile(translate(pattern)))
    return lambda text: compiled().fullmatch(text) is not None
