"""The simulated chassis's model: three cards that share a power budget. It is compiled once."""

from functools import cache
from pathlib import Path as File

from backplane.yang.data.changes import Change
from backplane.yang.data.tree import as_entries, lookup
from backplane.yang.path import Path, Step
from subagent import Module
from subagent.modules.module_set import bind

CARDS = ("lc1", "lc2", "lc3")
BUDGET = 100
LEAVES = {"port": "watts", "mark": "commit"}
_RACK = Step("sim-rack:rack")


async def _check(device, changes):
    await device.check()


async def _apply(device, changes):
    await device.apply(changes)


@cache
def module_set(card):
    owns = [f"/rack/{kind}[starts-with(name,'{card}/')]" for kind in LEAVES]
    module = Module("rack", yang=File(__file__).with_name("sim-rack.yang"), owns=owns)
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
    return {name: int(entry.members[f"sim-rack:{LEAVES[kind]}"]) for (name,), entry in entries.items()}
