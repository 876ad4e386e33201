"""A simulated card's copy of the chassis's VLAN table, with its own count of each VLAN's frames."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from subagent import Change, Path, Refused

FRAMES_ON_JOINING = 100


class VlanTable:
    """Like real hardware, it fails if a port is put in a VLAN that it has not been given yet."""

    def __init__(self) -> None:
        self._frames: dict[str, int] = {}  # by VLAN

    def apply(self, change: Change) -> None:
        match change.path.names:
            case ("vlans", "vlan") if change.after is None:
                self._frames.pop(change.path.keys["id"], None)
            case ("vlans", "vlan"):
                self._frames.setdefault(change.path.keys["id"], 0)
            case ("interfaces", "interface", "vlan") if change.after is not None:
                if str(change.after) not in self._frames:
                    raise Refused(f"this card has not been given VLAN {change.after}", change.path)
                self._frames[str(change.after)] += FRAMES_ON_JOINING

    def entries(self, wanted: Iterable[Path]) -> list[dict[str, Any]]:
        asked = {path.keys.get("id") for path in wanted if path.names[0] == "vlans"}
        ids = self._frames.keys() if None in asked else self._frames.keys() & asked
        return [{"id": int(one), "in-frames": self._frames[one]} for one in ids if one]
