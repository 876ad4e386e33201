"""Where a card finds the OpFlex components, and how it may reach them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from backplane.opflex.messages import Role
from backplane.tls import Tls

Address = tuple[str, int]


@dataclass(frozen=True)
class ElementSettings:
    """What is not given here is learned: the repository and domain from the master, the rest from that."""

    addresses: Mapping[Role, Address] = field(default_factory=dict)
    domain: str | None = None
    tls: Tls | None = None
    allow_plain: bool = False
    prr: int = 60
