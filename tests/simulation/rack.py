"""The simulated chassis's model: four cards that share a power budget and a table of VLANs.

The first card owns the table, and the next two follow it. All but the first have trunks, which refer to it.
"""

from functools import cache
from pathlib import Path as File

from backplane.yang.data.changes import Change
from backplane.yang.data.tree import as_entries, lookup
from backplane.yang.path import Path, Step
from subagent import Module
from subagent.modules.module_set import bind

CARDS = ("lc1", "lc2", "lc3", "lc4")
OWNER, FOLLOWERS = CARDS[0], CARDS[1:3]
BUDGET = 100
LEAVES = {"port": "watts", "mark": "commit", "vlan": "tag", "trunk": "vlan"}
_RACK = Step("sim-rack:rack")


async def _check(device, changes):
    await device.check()


async def _apply(device, changes):
    await device.apply(changes)


@cache
def module_set(card):
    owns = [f"/rack/{kind}[starts-with(name,'{card}/')]" for kind in LEAVES if kind != "vlan"]
    owns += ["/rack/vlan"] * (card == OWNER)
    follows = ["/rack/vlan"] * (card in FOLLOWERS)
    module = Module("rack", yang=File(__file__).with_name("sim-rack.yang"), owns=owns, follows=follows)
    module.check(_check)
    module.apply(_apply)
    return bind([module])


def schema():
    return module_set(CARDS[0]).schema


def setting(kind, name, value):
    """None deletes the entry."""
    entry = (_RACK, Step(f"sim-rack:{kind}", (name,), ("name",)))
    if value is None:
        return Change(Path(entry), None, None)
    return Change(Path((*entry, Step(f"sim-rack:{LEAVES[kind]}"))), None, str(value))


def values(tree, kind):
    entries = as_entries(lookup(tree, (_RACK, Step(f"sim-rack:{kind}"))))
    read = str if kind == "trunk" else int
    return {name: read(entry.members[f"sim-rack:{LEAVES[kind]}"]) for (name,), entry in entries.items()}


def is_held(card, name):
    """An entry's name begins with its card's, or with `vlan`."""
    return name.startswith(f"{card}/") or (name.startswith("vlan") and card in (OWNER, *FOLLOWERS))


def table_edit(tree, kind, number, cards):
    """Each makes a VLAN. `make` points the trunks of `cards` at it, and the others drop an older VLAN.

    `table` drops one that is unused, `move` takes its trunks to the new one, and `remove` deletes them.
    """
    vlans, trunks, new = values(tree, "vlan"), values(tree, "trunk"), f"vlan{number}"
    changes = [setting("vlan", new, number)]
    if kind == "make" or not (trunks or kind == "table"):
        return changes + [setting("trunk", f"{card}/trunk", new) for card in cards]
    for old in [name for name in vlans if (name in trunks.values()) == (kind != "table")][:1]:
        changes.append(setting("vlan", old, None))
        users = (name for name, vlan in trunks.items() if vlan == old)
        changes += [setting("trunk", name, new if kind == "move" else None) for name in users]
    return changes
