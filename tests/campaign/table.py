"""A client that edits the shared table of `table_module.py`, and what must hold of the cards' hardware."""

import json
from pathlib import Path

MODULE = Path(__file__).with_name("table_module.py")
CARDS, FOLLOWER = ("a", "b", "c"), "b"
STEPS = ("make", "move", "stuck", "remove", "add")  # `stuck` is a move that fails on `c`, and is undone
TABLE = '<table xmlns="urn:example:campaign-table"{}</table>'.format


def table_edit(step, number):
    """`add` touches no trunk. Each of the others leaves one new VLAN, and nothing older."""
    name = f"{step}-{number}"
    vlan = f"<vlan><name>{name}</name></vlan>"
    if step == "add":
        return TABLE(f">{vlan}")
    trunks = (f"<trunk><name>{card}</name><vlan>{name}</vlan></trunk>" for card in CARDS[1:])
    return TABLE(f' nc:operation="replace">{vlan}{"" if step == "remove" else "".join(trunks)}')


def stored_table(operator):
    """Each VLAN under its own name, and each trunk's under its card's."""
    entries = operator.get_config(TABLE(">")).iterfind(".//{*}table/*")
    return {e.findtext("{*}name"): e.findtext("{*}vlan") or e.findtext("{*}name") for e in entries}


def broken_table_promises(changes, calm, stored):
    """`calm` has the numbers of those `changes` during which no card had failed or was in doubt."""
    held, broken = {card: {} for card in CARDS}, []
    for number, (card, name, value) in enumerate(changes):
        held[card][name] = value
        for user, holder in ("ba", "bb", "ca") if number in calm else ():
            if (vlan := held[user].get(user)) and not held[holder].get(vlan):
                broken.append(f"the trunk of {user} had {vlan} while {holder} lacked it")
    for card in CARDS:
        wanted = {n: v for n, v in stored.items() if n == card or (n not in CARDS and card != "c")}
        if {name: value for name, value in held[card].items() if value} != wanted:
            broken.append(f"card {card} differs from its part of the table")
    return broken


class TableLog:
    def __init__(self, rig, load):
        self._rig, self._load, self.calm = rig, load, set()

    @property
    def changes(self):
        file = self._rig.chassis.root / "table.log"
        return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []

    def await_calm_round(self):
        """Between faults, for each step once. It does not count if a slow machine made a commit fail."""
        self._rig.settle()
        load, failures = self._load, self._load.failures
        load.await_table_edits(1)  # it may have begun before the cards were in sync
        first = len(self.changes)
        load.await_table_edits(len(STEPS))
        last = len(self.changes)
        load.await_table_edits(1)
        if load.failures == failures:
            self.calm.update(range(first, last))
