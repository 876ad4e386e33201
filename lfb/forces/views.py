"""FEObject, FEPO and SM as views of a card's SM tables and status. No I/O: an edit gives a new view."""

from __future__ import annotations

import ipaddress
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from msgspec.structs import replace as changed

from backplane.addresses import split_address
from lfb import sm
from lfb.failover import Failover, Status
from lfb.forces import classes, library
from lfb.forces.address import DEFAULT_PORT, address_of, ce_address
from lfb.forces.data import Array, Key, Struct, follow, pack, unpack
from lfb.forces.messages import CE_IDS, VERSION, ForcesError, Result, Tag, Tlv

FOR_EVER = 0xFFFFFFFF
_LEVELS = dict(enumerate(("off", "emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"), -1))
_POLICIES = {0: "stop", 1: "keep-forwarding"}
_MODES = {1: "cold-standby", 2: "hot-standby"}
_FAMILIES = {4: 2, 6: 10}  # AF_INET and AF_INET6, by IP version
_READ_ONLY = {"CurrentRunningVersion", "FEID", "AllCEs"}

Indices = dict[str, dict[str, int]]  # for each component, the index of each row by its key


@dataclass(frozen=True)
class _Table:
    member: str
    key: str
    max_rows: int = 256


_TABLES = {
    "Debug": _Table("debug", "module"),
    "LFBLoad": _Table("lfb_load", "name"),
    "AttributeValues": _Table("attribute", "name"),
    "CEs": _Table("controller", "address", 16),
}


def numbered(tables: sm.Tables, known: Indices) -> Indices:
    """A row keeps its index for as long as it exists. One that has none gets the lowest that is free."""
    indices: Indices = {}
    for name, table in _TABLES.items():
        keys, had = [getattr(row, table.key) for row in getattr(tables, table.member)], known.get(name, {})
        taken = {had[key] for key in keys if key in had}
        free = (index for index in count() if index not in taken)
        indices[name] = {key: had[key] if key in had else next(free) for key in keys}
    return indices


def controller_id(address: str, tables: sm.Tables, heard: Mapping[str, int]) -> int:
    """FEPO knows controllers only by id. A master has none of its own, so one is made from its address."""
    given = next((row.ce_id for row in tables.controller if row.address == address), 0)
    return given or heard.get(address) or CE_IDS[zlib.crc32(address.encode()) % len(CE_IDS)]


def row_value(row: sm.Row) -> dict[str, Any]:
    match row:
        case sm.Debug():
            return {"lmodule": row.module, "filename": row.file, "deblvl": _number(_LEVELS, row.level)}
        case sm.Load():
            named = {"LFBClassID": classes.class_id(row.name), "LFBName": row.name}
            return named | {"LFBVersion": row.version, "Parameters": row.parameters}
        case sm.Attribute():
            return {"AttrName": row.name, "AttrVal": row.value}
    assert isinstance(row, sm.Controller)
    host, _ = ce_address(row.address) or split_address(row.address, 0) or ("", 0)
    with suppress(ValueError):
        ip = ipaddress.ip_address(host)
        return {"AddressFamily": _FAMILIES[ip.version], "CEIP": ip.packed, "CEID": row.ce_id}
    return {"AddressFamily": 0, "CEIP": b"", "CEID": row.ce_id}


@dataclass(frozen=True)
class View:
    """What one CE sees."""

    tables: sm.Tables
    indices: Indices
    status: Mapping[str, Any]  # as under /sm/card/status
    failover: Failover
    counters: Mapping[str, Mapping[str, int]]
    ce_ids: Mapping[str, int]  # by address
    fe_id: int = 0
    port: int = DEFAULT_PORT  # for the CEs that it adds
    subscribed: frozenset[str] = frozenset()
    preferred: str | None = None

    def require(self, class_id: int, instance: int) -> None:
        if class_id not in (row["class-id"] for row in self.status["supported-lfb"]):
            is_known = class_id in (row["class-id"] for row in self.status["loadable"])
            raise ForcesError(Result.LFB_NOT_FOUND if is_known else Result.LFB_UNKNOWN)
        if instance != classes.INSTANCE:
            raise ForcesError(Result.LFB_INSTANCE_ID_NOT_FOUND)
        if class_id not in library.LFBS:
            raise ForcesError(Result.NOT_SUPPORTED, "a module's data is reached by NETCONF")

    def get(self, class_id: int, path: tuple[int, ...]) -> Tlv:
        keys, kind = follow(library.LFBS[class_id], path)
        value: Any = self._components(class_id)
        for key in keys:
            if key not in value:
                raise ForcesError(Result.COMPONENT_DOES_NOT_EXIST)
            value = value[key]
        return pack(kind, value)

    def edited(self, class_id: int, path: tuple[int, ...], data: Tlv | None) -> View:
        """After a SET, or with no data a DEL."""
        keys, kind = follow(library.LFBS[class_id], path)
        if not keys:
            raise ForcesError(Result.NOT_SUPPORTED, "set one component at a time")
        name = str(keys[0])
        if name in _READ_ONLY or path[0] >= library.FIRST_CAPABILITY[class_id]:
            raise ForcesError(Result.READ_ONLY)
        before = self._components(class_id)
        if data is not None:
            after = _put(before, keys, unpack(kind, data), merge=data.tag == Tag.SPARSE)
        elif len(keys) == 1 and not isinstance(kind, Array | Struct):
            raise ForcesError(Result.NOT_SUPPORTED, "only rows and their optional fields can be deleted")
        else:
            after = _put(before, keys, {} if len(keys) == 1 else None, merge=False)
        if after[name] == before[name]:
            return self
        return self._with_rows(name, after[name]) if name in _TABLES else self._with(name, after[name])

    def registration(self, class_id: int, path: tuple[int, ...]) -> str:
        """The event whose registration this is. Deployed CEs leave the property's id out."""
        event = library.event_at(class_id, path)
        if event is None or path[2:] not in ((), (library.REGISTRATION,)):
            raise ForcesError(Result.NOT_SUPPORTED, "the only property is an event's registration")
        return event

    def _rows(self, name: str) -> dict[int, Any]:
        table = _TABLES[name]
        return {self.indices[name][getattr(r, table.key)]: r for r in getattr(self.tables, table.member)}

    def _components(self, class_id: int) -> dict[str, Any]:
        if class_id == classes.FE_OBJECT.id:
            return self._fe_object()
        if class_id == classes.FEPO.id:
            return self._fepo()
        tables = {name: {i: row_value(row) for i, row in self._rows(name).items()} for name in _TABLES}
        return tables | {
            "DynamicLFBLoading": self.status["dynamic-lfb-loading"],
            "SupportedParameters": dict(enumerate(self.status["supported-parameter"])),
            "SupportedAttributes": dict(enumerate(self.status["supported-attribute"])),
        }

    def _fe_object(self) -> dict[str, Any]:
        known = dict(enumerate(self.status["supported-lfb"]))
        return {
            "LFBTopology": {},
            "LFBSelectors": {
                i: {"LFBClassID": c["class-id"], "LFBInstanceID": classes.INSTANCE} for i, c in known.items()
            },
            "FEName": self.tables.name,
            "FEID": self.fe_id,
            "FEVendor": "Cardcage",
            "FEModel": "card",
            "FEState": 2 if self.status["fe-state"] == "oper-enable" else 1,
            "FENeighbors": {},
            "ModifiableLFBTopology": False,
            "SupportedLFBs": {
                i: {"LFBName": c["name"], "LFBClassID": c["class-id"], "LFBVersion": c["version"]}
                for i, c in known.items()
            },
        }

    def _id(self, address: str | None) -> int:
        return controller_id(address, self.tables, self.ce_ids) if address else 0

    def _fepo(self) -> dict[str, Any]:
        settings, failover = self.tables.failover, self.failover
        order = [row.address for row in self.tables.controller]
        return {
            "CurrentRunningVersion": VERSION,
            "FEID": self.fe_id,
            "MulticastFEIDs": {},
            "CEHBPolicy": 0,
            "CEHDI": settings.dead_interval,
            "FEHBPolicy": 1,
            "FEHI": settings.heartbeat_interval or settings.dead_interval // 3,
            "CEID": self._id(failover.primary),
            "BackupCEs": dict(enumerate(self._id(one) for one in order if one != failover.primary)),
            "CEFailoverPolicy": _number(_POLICIES, settings.policy),
            "CEFTI": settings.timeout or FOR_EVER,
            "FERestartPolicy": 0,
            "LastCEID": self._id(failover.last_primary),
            "HAMode": _number(_MODES, settings.mode),
            "AllCEs": {index: self._ce(address) for index, address in enumerate(order)},
            "SupportableVersions": {0: VERSION},
            "HACapabilities": {0: 0, 1: 1},  # graceful restart, and HA
        }

    def _ce(self, address: str) -> dict[str, Any]:
        counted = self.counters.get(address, {})
        return {
            "CEID": self._id(address),
            "Statistics": {field: counted.get(name, 0) for field, name in library.COUNTERS.items()},
            "CEStatus": list(Status).index(self.failover.status(address)),
        }

    def _with(self, name: str, value: Any) -> View:
        setting: dict[str, Any]
        match name:
            case "CEID":
                return self._preferring(value)
            case "CEHDI":
                setting = {"dead_interval": value}
            case "FEHI":
                setting = {"heartbeat_interval": value}
            case "CEFTI":
                setting = {"timeout": None if value == FOR_EVER else value}
            case "CEFailoverPolicy":
                setting = {"policy": _named(_POLICIES, value)}
            case "HAMode" if value:
                setting = {"mode": _named(_MODES, value)}
            case _:
                raise ForcesError(Result.NOT_SUPPORTED, f"{name} cannot be given that value")
        return replace(self, tables=changed(self.tables, failover=changed(self.tables.failover, **setting)))

    def _preferring(self, ce_id: int) -> View:
        rows = sorted(self.tables.controller, key=lambda row: self._id(row.address) != ce_id)
        if not rows or self._id(rows[0].address) != ce_id:
            raise ForcesError(Result.NOT_FOUND, f"no controller has the id {ce_id:#x}")
        return replace(self, tables=changed(self.tables, controller=tuple(rows)), preferred=rows[0].address)

    def _with_rows(self, name: str, values: Mapping[int, Any]) -> View:
        table, old = _TABLES[name], self._rows(name)
        if len(values) > table.max_rows:
            raise ForcesError(Result.INVALID_ARRAY_CREATION, f"{name} holds {table.max_rows} rows")
        rows = {}
        for index in [*(i for i in old if i in values), *(i for i in values if i not in old)]:
            is_same = index in old and row_value(old[index]) == values[index]
            try:
                rows[index] = old[index] if is_same else self._row(name, values[index], old.get(index))
            except KeyError as missing:
                raise ForcesError(Result.INVALID_PARAMETERS, f"a row of {name} needs {missing}") from None
        indices = {getattr(row, table.key): index for index, row in rows.items()}
        if len(indices) < len(rows):
            raise ForcesError(Result.EXISTS, f"another row of {name} has that {table.key}")
        tables = changed(self.tables, **{table.member: tuple(rows.values())})
        return replace(self, tables=tables, indices=self.indices | {name: indices})

    def _row(self, name: str, value: Mapping[str, Any], old: sm.Row | None) -> sm.Row:
        match name:
            case "Debug":
                level = _named(_LEVELS, value["deblvl"]) if "deblvl" in value else "info"
                return sm.Debug(value["lmodule"], level, value.get("filename", ""))
            case "AttributeValues":
                return sm.Attribute(value["AttrName"], value["AttrVal"])
            case "LFBLoad":
                return self._load(value, old)
        return self._controller(value, old)

    def _load(self, value: Mapping[str, Any], old: sm.Row | None) -> sm.Load:
        class_id = value["LFBClassID"]
        loadable = (row["name"] for row in self.status["loadable"] if row["class-id"] == class_id)
        if not (name := value.get("LFBName") or next(loadable, None)):
            raise ForcesError(Result.LFB_UNKNOWN)
        if classes.class_id(name) != class_id:
            raise ForcesError(Result.INVALID_PARAMETERS, "LFBClassID is not the id of LFBName")
        at_start = isinstance(old, sm.Load) and old.name == name and old.at_start
        return sm.Load(name, value.get("LFBVersion") or "1.0", value.get("Parameters", ""), at_start)

    def _controller(self, value: Mapping[str, Any], old: sm.Row | None) -> sm.Controller:
        family, octets, ce_id = value["AddressFamily"], value["CEIP"], value.get("CEID", 0)
        if ce_id and ce_id not in CE_IDS:
            raise ForcesError(Result.VALUE_OUT_OF_RANGE, f"{ce_id:#x} is not a CE's id")
        if isinstance(old, sm.Controller) and row_value(old) | {"CEID": ce_id} == {**value, "CEID": ce_id}:
            return changed(old, ce_id=ce_id)
        if (family, len(octets)) not in ((2, 4), (2, 16), (10, 16)):
            raise ForcesError(Result.INVALID_PARAMETERS, "CEIP is not an address of that family")
        ip = ipaddress.ip_address(octets[:4] if family == 2 else octets)
        return sm.Controller(address_of(str(ip), self.port), ce_id=ce_id)


def _number(names: Mapping[int, str], name: str) -> int:
    return next(number for number, one in names.items() if one == name)


def _named(names: Mapping[int, str], number: int) -> str:
    if number not in names:
        raise ForcesError(Result.VALUE_OUT_OF_RANGE)
    return names[number]


def _put(holder: Mapping[Any, Any], keys: tuple[Key, ...], value: Any, merge: bool) -> dict[Any, Any]:
    """A copy, with the value at `keys` set, or with None deleted."""
    key, rest = keys[0], keys[1:]
    if key not in holder and (rest or value is None):
        raise ForcesError(Result.NOT_FOUND if value is None else Result.COMPONENT_DOES_NOT_EXIST)
    if rest:
        return {**holder, key: _put(holder[key], rest, value, merge)}
    if value is None:
        return {other: member for other, member in holder.items() if other != key}
    return {**holder, key: _merged(holder.get(key), value) if merge else value}


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict):
        return old | {key: _merged(old.get(key), member) for key, member in new.items()}
    return new
