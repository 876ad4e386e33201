"""The LFB model (RFC 5812 section 4.7): what a class has, and the classes that every card carries."""

from __future__ import annotations

import zlib
from dataclasses import dataclass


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

FE_OBJECT = LfbClass(1, "FEObject", "1.0", ("LFBSelectors", "FEName", "FEID", "FEState"), ("SupportedLFBs",))
FEPO = LfbClass(
    2,
    "FEPO",
    "1.1",
    ("CEHDI", "FEHI", "CEID", "BackupCEs", "CEFailoverPolicy", "CEFTI", "LastCEID", "HAMode", "AllCEs"),
    ("SupportableVersions", "HACapabilities"),
    ("PrimaryCEDown", "PrimaryCEChanged"),
)
SM = LfbClass(
    19,
    "SM",
    "1.0",
    ("Debug", "LFBLoad", "AttributeValues", "CEs"),
    ("DynamicLFBLoading", "SupportedParameters", "SupportedAttributes"),
    ("CEAdded", "CEDeleted", "LFBLoaded", "LFBUnloaded"),
)


def class_id(name: str) -> int:
    """A module's id follows from its name, so a controller can name one that has never been loaded."""
    return 0x80000000 | zlib.crc32(name.encode())
