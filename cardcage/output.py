"""Tables for people, and JSON for scripts."""

import json
from collections.abc import Iterable, Sequence

from backplane.terminal import inert_json, one_line


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A column with nothing in it is left out."""
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
    kept = [n for n in range(len(header)) if not cells or any(row[n] for row in cells)]
    widths = {n: max(len(row[n]) for row in (header, *cells)) for n in kept}
    for row in (header, *cells):
        print("  ".join(row[n].ljust(width) for n, width in widths.items()).rstrip())


def print_json(value: object) -> None:
    print(inert_json(json.dumps(value, indent=2, ensure_ascii=False, default=str)))
