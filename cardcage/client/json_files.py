"""JSON as people write it. What Python's parser would let through, such as a repeated member, is refused."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from backplane.errors import SetupError


def parse_json(file: Path, text: str, fraction: Callable[[str], object]) -> object:
    def not_json(word: str) -> None:
        raise SetupError(f"{file}: {word} is not JSON")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            names = [name for name, _ in pairs]
            raise SetupError(
                f"{file}: the member {next(n for n in names if names.count(n) > 1)!r} is given twice"
            )
        return members

    try:
        return json.loads(
            text, parse_float=fraction, parse_constant=not_json, object_pairs_hook=without_repeats
        )
    except json.JSONDecodeError as error:
        raise SetupError(f"{file}:{error.lineno}: this is not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise SetupError(f"{file}: the JSON is nested too deeply, or holds too long a number") from None
