"""What the page asks a card for. It names the entries of a long list, so that the answer stays small."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf import managed
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Entry, as_entries, lookup
from backplane.yang.path import Key, Step, Steps
from backplane.yang.schema.region import Match, Region, Selector
from lfb import sm
from master.management import Overview
from master.web.bounds import MAX_ITEMS, MAX_PORTS, MAX_ROWS, cut
from master.web.ports import Hold
from meta_policy import rules

PORTS = (Step("ietf-interfaces:interfaces"), Step("ietf-interfaces:interface"))
BAD_RULES = ("failed", "faulty", "unevaluable")
_LOST = ("lost-connection", "unreachable")
_INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
_HARDWARE = "urn:ietf:params:xml:ns:yang:ietf-hardware"


@dataclass(frozen=True)
class Wanted:
    """The keys of the configured entries. A host's rules may hold the ports that it has `lent`."""

    ports: Sequence[Key]
    lent: Sequence[Sequence[Key]]  # for each virtual card
    rules: Collection[Key]
    parameters: Collection[Key]


@dataclass(frozen=True)
class Reading:
    """What one card last told the page."""

    ports: dict[str, str] = field(default_factory=dict)  # oper-status by name
    port_count: int = 0
    temperatures: list[str] = field(default_factory=list)
    controllers: dict[str, str] = field(default_factory=dict)
    rules: dict[str, tuple[str, str]] = field(default_factory=dict)  # state and reason
    parameters: dict[str, str] = field(default_factory=dict)
    reported: dict[str, str] = field(default_factory=dict)  # oper-status of ports that it need not own
    problem: str = ""
    holds: dict[str, list[Hold]] = field(default_factory=dict)  # by port
    lost_controllers: list[str] = field(default_factory=list)
    configured: Entries[Entry] | None = None  # the ports then, so that a later commit makes none look wrong


def port_steps(name: str) -> Steps:
    return PORTS[0], Step(PORTS[1].member, (name,), ("name",))


async def read_card(overview: Overview, card: str, wanted: Wanted) -> Reading:
    try:
        answer = await overview.card_state(card, _regions(card, wanted))
    except RpcError as error:
        return Reading(problem=cut(error.message))
    if answer is None:
        return Reading()
    owner, controllers = overview.owners.owner, _found(answer, "sm/card/controller")
    ports = [  # a host's modules also give the ports of its virtual cards
        port
        for port in _found(answer, "interfaces/interface")
        if _leaf(port, "oper-status")
        and (found := owner(port_steps(port.findtext("{*}name", ""))))
        and found.name == card
    ]
    shown = {cut(key[0]) for key in wanted.ports[:MAX_PORTS]}
    ports.sort(key=lambda port: _leaf(port, "name") not in shown)
    faults = (managed.read(one, managed.Fault).message for one in answer.iterfind("{*}fault"))
    return Reading(
        ports={_leaf(port, "name"): _leaf(port, "oper-status") for port in ports[:MAX_PORTS]},
        port_count=len(ports),
        temperatures=[
            _degrees(sensor)
            for part in ("data", "reported")
            for sensor in _found(answer, "hardware/component/sensor-data", part)
            if _leaf(sensor, "value-type") == "celsius"
        ][:MAX_ITEMS],
        controllers={
            _leaf(one, "address"): ": ".join(filter(None, (_leaf(one, "status"), _leaf(one, "problem"))))
            for one in controllers
        },
        rules={
            _leaf(rule, "name"): (_leaf(rule, "state"), _leaf(rule, "reason"))
            for rule in _found(answer, "sm/card/rules/rule")
        },
        parameters={
            _leaf(one, "name"): _leaf(one, "problem") or _leaf(one, "value")
            for one in _found(answer, "sm/card/rules/parameter")
        },
        reported={
            _leaf(port, "name"): _leaf(port, "oper-status")
            for port in _found(answer, "interfaces/interface", "reported")
            if _leaf(port, "oper-status")
        },
        problem=cut(next(faults, "")),
        holds=_holds(answer),
        lost_controllers=[_leaf(one, "address") for one in controllers if _leaf(one, "status") in _LOST],
        configured=as_entries(lookup(overview.running, PORTS)),
    )


def _holds(answer: Element) -> dict[str, list[Hold]]:
    holds: dict[str, list[Hold]] = {}
    for layer in answer.iterfind("{*}layer"):
        for port in layer.iterfind("{*}interfaces/{*}interface"):
            hold = Hold(cut(layer.get("source")), port.findtext("{*}enabled"))
            holds.setdefault(_leaf(port, "name"), []).append(hold)
    return holds


def _regions(card: str, wanted: Wanted) -> Iterator[Region]:
    top, lists = Selector(_INTERFACES, "interfaces"), (wanted.ports, *wanted.lent)
    if all(len(keys) <= MAX_PORTS for keys in lists):
        ports = [Selector(_INTERFACES, "interface")]
        yield Region((top, *ports, Selector(_INTERFACES, "name")))  # whatever of a port a rule sets
    else:
        ports = [_entry(_INTERFACES, "interface", key) for keys in lists for key in keys[:MAX_PORTS]]
    for leaf in ("oper-status", "enabled"):
        yield from (Region((top, port, Selector(_INTERFACES, leaf))) for port in ports)
    yield Region(tuple(Selector(_HARDWARE, name) for name in ("hardware", "component", "sensor-data")))
    own = sm.entry_region(card).selectors
    yield Region((*own, Selector(sm.NAMESPACE, "controller")))
    for name, keys in (("rule", wanted.rules), ("parameter", wanted.parameters)):
        for entry in _first_rows(name, keys) if keys else ():
            yield Region((*own, Selector(rules.NAMESPACE, "rules"), entry))


def _first_rows(name: str, keys: Collection[Key]) -> list[Selector]:
    if len(keys) <= MAX_ROWS:
        return [Selector(rules.NAMESPACE, name)]
    return [_entry(rules.NAMESPACE, name, key) for key in islice(keys, MAX_ROWS)]


def _entry(namespace: str, name: str, key: Key) -> Selector:
    return Selector(namespace, name, (Match("name", key[0]),))


def _found(answer: Element, path: str, part: str = "data") -> list[Element]:
    return answer.findall("/".join(f"{{*}}{name}" for name in f"{part}/{path}".split("/")))


def _leaf(entry: Element, name: str) -> str:
    return cut(entry.findtext(f"{{*}}{name}"))


def _degrees(sensor: Element) -> str:
    """RFC 8348 gives a reading as a whole number with a scale and a count of decimal places."""
    if _leaf(sensor, "oper-status") not in ("", "ok"):
        return "? °C"
    try:
        places = int(_leaf(sensor, "value-precision") or 0)
        places = max(places, 0) + {"": 0, "units": 0, "milli": 3, "micro": 6}[_leaf(sensor, "value-scale")]
        return f"{int(_leaf(sensor, 'value')) / 10 ** min(places, 15):g} °C"
    except (ValueError, KeyError):
        return "? °C"
