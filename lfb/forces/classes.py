"""The LFB model (RFC 5812 section 4.7): what a class has, and the classes that every card carries."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

from lfb.forces import library


@dataclass(frozen=True)
class LfbClass:
    """A card has one instance, number 1, of each of its classes."""

    id: int
    name: str
    version: str
    components: tuple[str, ...] = ()
    capabilities: tuple[str, ...] = ()
    events: tuple[str, ...] = ()


INSTANCE = 1


def _served(number: int, name: str, version: str) -> LfbClass:
    fields, first = library.LFBS[number].fields.items(), library.FIRST_CAPABILITY[number]
    return LfbClass(
        number,
        name,
        version,
        tuple(field for one, (field, _) in fields if one < first),
        tuple(field for one, (field, _) in fields if one >= first),
        tuple(event.name for event in library.EVENTS.values() if event.class_id == number),
    )


FE_OBJECT = _served(library.FE_OBJECT_ID, "FEObject", "1.0")
FEPO = _served(library.FEPO_ID, "FEPO", "1.1")
SM = _served(library.SM_ID, "SM", "1.0")


def class_id(name: str) -> int:
    """A module's id follows from its name, so a controller can name one that has never been loaded."""
    return 0x80000000 | zlib.crc32(name.encode())
