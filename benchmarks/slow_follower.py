"""A card with one port, which follows the VLAN table and takes 50 ms to apply a batch."""

import asyncio

from subagent import Module


def create(card):
    module = Module(
        "follower",
        yang="../tests/harness/example-switch.yang",
        owns=f"/ports/port[name='{card.name}']",
        follows="/vlans",
    )

    @module.apply
    async def apply(changes):
        await asyncio.sleep(0.05)

    return module
