"""How a card reaches its CEs."""

from __future__ import annotations

from dataclasses import dataclass

from backplane.tls import Tls, is_permitted


@dataclass(frozen=True)
class ForcesSettings:
    tls: Tls | None = None
    allow_plain: bool = False
    fe_id: int = 0  # with 0, each CE assigns one

    def objection(self, host: str) -> str | None:
        if is_permitted(host, self.tls, self.allow_plain):
            return None
        return f"{host} is not on loopback; give --forces-tls or --forces-plain"
