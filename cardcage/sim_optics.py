"""Transceivers for the simulated card: a module to load while it runs."""

from __future__ import annotations

from typing import Any

from cardcage.sim_card import slot_and_ports
from subagent import CardInfo, Change, Module

DARK = -40.0


def create(card: CardInfo) -> Module:
    slot, ports = slot_and_ports(card)
    wavelength = int(card.parameters.get("wavelength", "1310"))
    if not 800 <= wavelength <= 1700:
        raise ValueError("the wavelength must be from 800 to 1700")
    module = Module(
        "sim-optics",
        yang="yang/cardcage-sim-optics.yang",
        owns=f"/optics/transceiver[starts-with(port,'eth{slot}/')]",
        parameters=["wavelength"],
        requires=["sim-card"],
    )
    dark: set[str] = set()

    @module.apply
    async def apply(changes: list[Change]) -> None:
        for change in changes:
            if change.path.name != "laser":
                continue
            port = change.path.keys["port"]
            module.log.debug("the laser of %s is now %s", port, change.after)
            if change.after is False:
                dark.add(port)
            else:
                dark.discard(port)

    @module.state
    async def state() -> dict[str, Any]:
        names = (f"eth{slot}/{n}" for n in range(1, ports + 1))
        transceivers = [
            {
                "port": name,
                "wavelength": wavelength,
                "tx-power": DARK if name in dark else -2.5,
                "rx-power": -6.0,
            }
            for name in names
        ]
        return {"optics": {"transceiver": transceivers}}

    return module
