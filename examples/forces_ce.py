"""A ForCES CE that loads a module into the first card to connect, and turns its log up.

python examples/forces_ce.py sim-optics &
cardcage card --name lc9 --load sim-card --forces-ce 127.0.0.1:6704
"""

import asyncio
import sys

from lfb import ControlElement


async def main(module, port=6704):
    async with ControlElement(port=int(port)) as ce:
        print("waiting on port", ce.port, flush=True)
        card = await ce.accept()
        await card.subscribe("lfb-loaded")
        await card.load(max(await card.get("SM.LFBLoad"), default=-1) + 1, module)
        event, _, row = await card.event()
        print(await card.get("FEObject.FEName"), event, row["LFBName"])
        await card.set("SM.Debug.0", {"lmodule": module, "deblvl": 7})
        card.tear_down()


asyncio.run(main(*sys.argv[1:]))
