"""A card's one port, which takes as many milliseconds to apply as its new speed says."""

import asyncio

from subagent import Module


def create(card):
    module = Module(
        "slow", yang="../tests/harness/example-ports.yang", owns=f"/ports/port[name='{card.name}']"
    )

    @module.apply
    async def apply(changes):
        await asyncio.sleep(sum((c.after or 0) % 100 for c in changes if c.path.name == "speed") / 1000)

    return module
