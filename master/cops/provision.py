"""All that one PEP should hold: its slice, and its rules or else their outcome."""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

from backplane.errors import RpcError
from backplane.yang.data.tree import EMPTY
from master.cards.rule_shares import RuleShares, runs_rules
from master.cops.entitlement import Entitlement
from meta_policy.actions import configured_value, state_leaf
from meta_policy.active import Active
from meta_policy.condition_xml import MAX_BYTES, condition_xml
from meta_policy.conditions import Unknown
from meta_policy.conflicts import tie
from meta_policy.cops import ber, mapping
from meta_policy.cops.ber import Oid
from meta_policy.cops.objects import Abilities, Binding, Decision, Par, Pol, Removal, item_objects
from meta_policy.cops.wire import MAX_BODY, TooLong, pack
from meta_policy.engine import Engine
from meta_policy.rules import Parameter

_IDS = 0xFFFF
_SHORTEST_PERIOD = 1.0  # a clock parameter counts whole seconds


@dataclass
class Provision:
    """What a `Handle` is to bring its PEP to, and what had to be left out."""

    direct: dict[Oid, bytes] = field(default_factory=dict)
    parameters: dict[int, Par] = field(default_factory=dict)
    policies: dict[int, Pol] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    due: float | None = None  # when it may change with no commit


def _numbered(names: Iterable[str]) -> dict[str, int]:
    """Ids follow from names, so that another connection or another master gives the same ones."""
    taken: dict[int, str] = {}
    for name in sorted(names)[:_IDS]:
        number = zlib.crc32(name.encode()) % _IDS + 1
        while number in taken:
            number = number % _IDS + 1
        taken[number] = name
    return {name: number for number, name in taken.items()}


class Provisioner:
    """It reads only what is immutable, so it may work in a thread."""

    def __init__(self, abilities: Abilities) -> None:
        self.abilities = abilities
        self._shares, self._active = RuleShares(), Active()
        self._engine: Engine | None = None
        self._given: Entitlement | None = None
        self._tree, self._sliced = EMPTY, Provision()

    def provision(self, given: Entitlement) -> Provision:
        engine, now = self._engine_for(given), time.monotonic()
        found = Provision(self._sliced.direct, left_out=list(self._sliced.left_out))
        readings = {}
        if not self.abilities.meta_policies:
            sampled = engine.sampled | {one.name: one for one in engine.to_sample(self._tree)}
            readings = {name: _reading(one, given, engine) for name, one in sampled.items()}
        engine.follow(self._tree, now, readings)
        self._active = self._active.changed(given.schema.root, engine.decide())
        faulty = sorted(engine.rules.keys() - engine.actions.keys())
        found.left_out += (f"rule {name}: {engine.verdict(name).reason}" for name in faulty)
        if self.abilities.meta_policies:
            self._add_policies(found, given, engine)
        else:
            self._add_outcome(found, given, engine, now)
        return found

    def _engine_for(self, given: Entitlement) -> Engine:
        last, engine = self._given, self._engine
        if engine and given is last:
            return engine
        schema, direct = given.schema, given.slice()
        share = self._shares.of(given.card, given.tree, given.barred)
        self._tree = self._shares.added_to(schema, given.card, given.tree, direct, given.barred)
        self._given = given
        no_room = share.left_out if runs_rules([given.card]) else ()
        left_out = [*given.left_out, *(f"rule {name}: there is no room for it" for name in no_room)]
        left_out += (f"rule {name}: its author lacks the rights" for name in sorted(given.barred))
        self._sliced = Provision(mapping.bindings_of(schema.root, direct, left_out.append), left_out=left_out)
        if engine is None or last is None or schema is not last.schema:
            engine = self._engine = Engine(schema, share.attributes, given.owns)
            self._active = Active()
        elif share.attributes != engine.attributes or given.card.record != last.card.record:
            engine.rebind(schema, share.attributes, given.owns)
        engine.owns = given.owns
        return engine

    def _add_outcome(self, found: Provision, given: Entitlement, engine: Engine, now: float) -> None:
        ruled = mapping.bindings_of(given.schema.root, self._active.tree, found.left_out.append)
        found.direct = found.direct | {prid: epd for prid, epd in ruled.items() if prid not in found.direct}
        verdicts = ((name, engine.verdict(name)) for name in engine.actions)
        found.left_out += (f"rule {name}: {v.reason}" for name, v in verdicts if v.state == "unevaluable")
        clocks = (now + max(one.every, _SHORTEST_PERIOD) for one in engine.sampled.values() if one.clock)
        found.due = min(filter(None, (*clocks, engine.states.next_due)), default=None)

    def _add_policies(self, found: Provision, given: Entitlement, engine: Engine) -> None:
        par_ids, pol_ids = _numbered(engine.states.users), _numbered(engine.actions)
        names = sorted(engine.actions)
        while tied := tie((name, engine.rules[name].priority, engine.actions[name].claims) for name in names):
            names.remove(tied[0])
            found.left_out.append(f"rule {tied[0]}: it conflicts with {tied[1]}, at the same priority")
        for name in names:
            try:
                used = [_par(par_ids[one], one, given, engine) for one in engine.uses(name)]
                found.policies[pol_ids[name]] = self._pol(pol_ids[name], name, par_ids, engine)
                found.parameters.update({one.id: one for one in used})
            except (RpcError, TooLong) as error:
                found.left_out.append(f"rule {name}: {error}")

    def _pol(self, number: int, name: str, par_ids: dict[str, int], engine: Engine) -> Pol:
        rule, actions = engine.rules[name], engine.actions[name]
        condition = condition_xml(engine.states.rules[name].condition, lambda one: str(par_ids[one])).encode()
        decision = Decision(
            tuple(Removal(mapping.oid_of(steps), prefix=True) for steps in actions.remove),
            tuple(Binding(mapping.oid_of(s), mapping.epd_of(s, value)) for s, value in actions.set.items()),
        )
        holds = round(rule.hold_on * 1000), round(rule.hold_off * 1000)
        pol = Pol(number, rule.priority, condition, decision, holds if self.abilities.holds else None)
        if len(condition) > MAX_BYTES or len(pack(item_objects(pol))) > MAX_BODY:
            raise TooLong("it does not fit in one COPS object")
        return pol


def _par(number: int, name: str, given: Entitlement, engine: Engine) -> Par:
    if one := engine.sampled.get(name):
        oid = (
            mapping.clock_oid(one)
            if one.clock
            else mapping.oid_of(state_leaf(one.state, engine.attributes, given.schema, given.owns))
        )
        return Par(number, oid=oid, ticks=math.ceil(round(one.every * 1000) / 10))
    value = engine.states.values.get(name)
    if not isinstance(value, str) or len(value.encode()) > mapping.MAX_VALUE_BYTES:
        raise TooLong(f"{name} has no value that COPS can carry")
    return Par(number, ber.encode_value(value))


def _reading(parameter: Parameter, given: Entitlement, engine: Engine) -> str | Unknown:
    try:
        if parameter.clock:
            return parameter.by_clock(time.time())
        steps = state_leaf(parameter.state, engine.attributes, given.schema, given.owns)
    except RpcError as error:
        return Unknown(error.message)
    if not given.schema.root.at(steps).config:
        return Unknown("only the PEP could read it")
    value = configured_value(given.schema, given.tree, steps)
    return Unknown("it is not set") if value is None else value
