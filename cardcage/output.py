"""Tables for people, and JSON for scripts."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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


def print_changes(listed: Mapping[str, Any], indent: str = "") -> None:
    for change in listed.get("change", []):
        before, after = change.get("before"), change.get("after")
        sign = "+" if before is None else "-" if after is None else "~"
        value = f"{before} -> {after}" if sign == "~" else before or after
        print(one_line(f"{indent}{sign} {change['path']}{f': {value}' if value else ''}"))
    if listed.get("is-cut"):
        print(f"{indent}... and more")


def print_preview(preview: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(preview)
        return
    print_changes(preview)
    for card in preview.get("card", []):
        print(one_line(f"On {card['name']}:"))
        for rule in card.get("rule", []):
            state = "active" if rule["state"] == "active" else f"inactive: {rule['reason']}"
            print(one_line(f"  the rule {rule['name']} would be {state}"))
        print_changes(card, "  ")
    print("It would be accepted." if preview.get("change") else "It would change nothing.")
