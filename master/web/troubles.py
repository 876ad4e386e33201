"""What is wrong with the chassis, in a few lines for the top of the page. A shut port is not wrong."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from master.web.bounds import MAX_ITEMS, cut
from master.web.ports import Condition
from master.web.readings import BAD_RULES, Reading

_BAD_STATES = {
    "absent": "absent",
    "silent": "silent",
    "out-of-sync": "out of sync",
    "standby": "with another master",
}
_BAD_PORTS = {Condition.DOWN: "Ports enabled but down", Condition.STUCK: "Ports shut but up"}


class Trouble(NamedTuple):
    """Those with one `what` share a line. The page shows more of it at its `card`, or in its `table`."""

    what: str
    subject: str
    card: str = ""
    table: str = ""


def of_card(card: Mapping[str, Any], reading: Reading) -> Iterator[Trouble]:
    """`card` is as the snapshot has it."""
    name = card["name"]
    kind = "Shelves" if card["kind"] == "shelf" else "Services" if card["service"] else "Cards"
    where = {"Shelves": ("", "shelves"), "Services": ("", "services")}.get(kind, (name, ""))
    if state := _BAD_STATES.get(card["state"]):
        yield Trouble(f"{kind} {state}", name, *where)
    elif card["problem"]:
        yield Trouble(f"{kind} with a problem", name, *where)
    if card["pending"]:
        yield Trouble(f"{'Followers' if card['follows'] else kind} with changes pending", name, *where)
    for port, verdict in card["portVerdicts"].items():
        if what := _BAD_PORTS.get(verdict["condition"]):
            yield Trouble(what, port, name)
    for rule, (state, _) in reading.rules.items():
        if state in BAD_RULES:
            yield Trouble(f"Rules {state}", f"{rule} on {name}", table="rules")
    for address in reading.lost_controllers:
        yield Trouble("Controllers out of reach", f"{address} from {name}", table="cards")


def of_master(standing: str, status: Mapping[str, Any]) -> Iterator[Trouble]:
    """`standing` is the status of `/health`, and `status` is `/cardcage/status`."""
    if standing == "no-active-master":
        yield Trouble("Masters", "none is active", table="masters")
    for master in status["master"]:
        if master.get("problem"):
            yield Trouble("Masters with a problem", master["name"], table="masters")
    for call in status["call-home"]:
        if call.get("problem"):
            yield Trouble("Call home fails", call["client"], table="callHome")


def summed_up(troubles: Sequence[Trouble]) -> list[dict[str, Any]]:
    """A line for each kind, with its first subjects and the number of all. Whole cards come first."""
    lines: dict[str, list[Trouble]] = {}
    for trouble in troubles:
        lines.setdefault(trouble.what, []).append(trouble)
    first = ("Masters", "Cards", "Shelves", "Ports")
    return [
        {
            "what": what,
            "total": len(lines[what]),
            "subjects": [
                {"name": cut(one.subject), "card": one.card, "table": one.table}
                for one in lines[what][:MAX_ITEMS]
            ],
        }
        for what in sorted(lines, key=lambda what: [*(not what.startswith(word) for word in first), what])
    ]
