"""The components and events of FEObject (RFC 5812 section 5), FEPO (RFC 7121) and SM (RFC 7729), by id."""

from __future__ import annotations

from dataclasses import dataclass

from lfb.forces.data import CHAR, OCTETS, STRING, UCHAR, UINT32, UINT64, Array, Struct, Type, struct_of

FE_OBJECT_ID, FEPO_ID, SM_ID = 1, 2, 19
FIRST_CAPABILITY = {FE_OBJECT_ID: 30, FEPO_ID: 30, SM_ID: 10}

COUNTERS = {
    f"{way}{what}": f"{way.lower()}-{name}"
    for way in ("Recv", "Txmit")
    for what, name in (
        ("Packets", "packets"),
        ("ErrPackets", "err-packets"),
        ("Bytes", "bytes"),
        ("ErrBytes", "err-bytes"),
    )
}
_CE_ROW = struct_of(AddressFamily=UCHAR, CEIP=OCTETS, CEID=UINT32)
_LOAD_ROW = struct_of(LFBClassID=UINT32, LFBVersion=STRING, LFBName=STRING, Parameters=STRING)
_STATISTICS = struct_of(**dict.fromkeys(COUNTERS, UINT64))
# Optional fields start at the fourth. A card sends none of them, so these rows are always sparse.
_SUPPORTED = struct_of(LFBName=STRING, LFBClassID=UINT32, LFBVersion=STRING, LFBOccurrenceLimit=UINT32)

FE_OBJECT = Struct(
    {
        1: ("LFBTopology", Array(struct_of())),
        2: ("LFBSelectors", Array(struct_of(LFBClassID=UINT32, LFBInstanceID=UINT32))),
        3: ("FEName", STRING),
        4: ("FEID", UINT32),
        5: ("FEVendor", STRING),
        6: ("FEModel", STRING),
        7: ("FEState", UCHAR),
        8: ("FENeighbors", Array(struct_of())),
        30: ("ModifiableLFBTopology", UCHAR),
        31: ("SupportedLFBs", Array(_SUPPORTED)),
    }
)
FEPO = Struct(
    {
        1: ("CurrentRunningVersion", UCHAR),
        2: ("FEID", UINT32),
        3: ("MulticastFEIDs", Array(UINT32)),
        4: ("CEHBPolicy", UCHAR),
        5: ("CEHDI", UINT32),
        6: ("FEHBPolicy", UCHAR),
        7: ("FEHI", UINT32),
        8: ("CEID", UINT32),
        9: ("BackupCEs", Array(UINT32)),
        10: ("CEFailoverPolicy", UCHAR),
        11: ("CEFTI", UINT32),
        12: ("FERestartPolicy", UCHAR),
        13: ("LastCEID", UINT32),
        14: ("HAMode", UCHAR),
        15: ("AllCEs", Array(struct_of(CEID=UINT32, Statistics=_STATISTICS, CEStatus=UCHAR))),
        30: ("SupportableVersions", Array(UCHAR)),
        31: ("HACapabilities", Array(UCHAR)),
    }
)
SM = Struct(
    {
        1: ("Debug", Array(struct_of(lmodule=STRING, filename=STRING, deblvl=CHAR))),
        2: ("LFBLoad", Array(_LOAD_ROW)),
        3: ("AttributeValues", Array(struct_of(AttrName=STRING, AttrVal=STRING))),
        4: ("CEs", Array(_CE_ROW)),
        10: ("DynamicLFBLoading", UCHAR),
        11: ("SupportedParameters", Array(STRING)),
        12: ("SupportedAttributes", Array(STRING)),
    }
)
LFBS = {FE_OBJECT_ID: FE_OBJECT, FEPO_ID: FEPO, SM_ID: SM}
REGISTRATION = 2  # the property of an event that subscribes to it (RFC 5812 section 4.8.5)


@dataclass(frozen=True)
class Event:
    """An event that a CE can subscribe to, and what it reports."""

    name: str
    class_id: int
    path: tuple[int, int]
    report: Type


# By the names that they have as NETCONF notifications.
EVENTS = {
    "ce-added": Event("CEAdded", SM_ID, (20, 1), _CE_ROW),
    "ce-deleted": Event("CEDeleted", SM_ID, (20, 2), _CE_ROW),
    "lfb-loaded": Event("LFBLoaded", SM_ID, (20, 3), _LOAD_ROW),
    "lfb-unloaded": Event("LFBUnloaded", SM_ID, (20, 4), _LOAD_ROW),
    "primary-ce-down": Event("PrimaryCEDown", FEPO_ID, (61, 1), UINT32),
    "primary-ce-changed": Event("PrimaryCEChanged", FEPO_ID, (61, 2), UINT32),
}


def event_at(class_id: int, path: tuple[int, ...]) -> str | None:
    return next((n for n, e in EVENTS.items() if (e.class_id, e.path) == (class_id, path[:2])), None)
