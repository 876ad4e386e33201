"""Card `a` owns a table of VLANs, and `b` follows it. `b` and `c` each have a trunk that refers to it.

The hardware of all three is one log, `table.log`, which so has their changes in the order of time.
"""

import json

from subagent import Module


def create(card):
    owns = "/table/vlan" if card.name == "a" else f"/table/trunk[name='{card.name}']"
    table = Module("table", "campaign-table.yang", owns, follows=["/table/vlan"] * (card.name == "b"))

    @table.apply
    def apply(changes):
        for change in (change for change in changes if change.path.name == "vlan"):
            name = change.path.keys["name"]
            value = name if isinstance(change.after, dict) else change.after
            with open("table.log", "a") as log:
                log.write(json.dumps([card.name, name, value]) + "\n")
            if card.name == name == "c" and str(value).startswith("stuck"):
                raise OSError("stuck on purpose")

    return table
