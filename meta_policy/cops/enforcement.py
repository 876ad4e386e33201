"""From what is installed, and the parameters' values, to the PIB. The caller tells the time."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from meta_policy.condition_states import ConditionStates
from meta_policy.conditions import Unknown
from meta_policy.conflicts import ConflictResolver
from meta_policy.cops.ber import Oid, decode_value
from meta_policy.cops.installed import Effect, Installed, Policy

Readings = Mapping[Oid, str | Unknown]


@dataclass(frozen=True)
class Pib:
    """What a device is to enforce. Most devices need only `bindings`.

    `direct` holds the EPDs, by PRID, that the PDP has installed outright. `active` holds the effect of each
    active policy, by PolID, the strongest first.
    """

    direct: Mapping[Oid, bytes] = field(default_factory=dict)
    active: Mapping[int, Effect] = field(default_factory=dict)

    @property
    def bindings(self) -> dict[Oid, bytes]:
        """Every EPD to enforce, by PRID. A direct instance wins over a policy's."""
        ruled = {prid: epd for effect in self.active.values() for prid, epd in effect.bindings.items()}
        return ruled | dict(self.direct)

    def without(self, policies: Collection[int]) -> Pib:
        """The same PIB, less the `policies` with these PolIDs."""
        return Pib(self.direct, {n: effect for n, effect in self.active.items() if n not in policies})


class Enforcement:
    """Decides which meta-policies are active, for a PEP's driver."""

    def __init__(self) -> None:
        self.installed = Installed()
        self.states = ConditionStates()
        self.barred: set[int] = set()  # true policies that the device cannot take
        self._resolver = ConflictResolver()
        self._stale: set[int] = set()

    def adopt(self, installed: Installed, now: float, readings: Readings, held: Collection[str] = ()) -> None:
        """Policies named in `held` had served their hold time before a decision that is being undone."""
        before, self.installed, states = self.installed, installed, self.states
        for number in before.policies.keys() - installed.policies.keys():
            states.remove(str(number))
        for number in before.parameters.keys() - installed.parameters.keys():
            states.forget(str(number), now)
        fresh = (one for n, one in installed.parameters.items() if before.parameters.get(n) != one)
        unread = Unknown("it has not been read yet")
        states.set(
            {str(p.id): readings.get(p.oid, unread) if p.oid else decode_value(p.value) for p in fresh}, now
        )
        for number, policy in installed.policies.items():
            if str(number) in held:
                states.install(str(number), policy.condition, 0, policy.holds[1] / 1000, now)
            if before.policies.get(number) is not policy or str(number) in held:
                self._install(number, policy, now)
        if installed.direct is not before.direct:
            self.lift_bars()
            self._stale.update(installed.policies)

    def _install(self, number: int, policy: Policy, now: float) -> None:
        self.states.install(
            str(number), policy.condition, policy.holds[0] / 1000, policy.holds[1] / 1000, now
        )
        self.barred.discard(number)
        self._stale.add(number)

    def take_up(self, readings: Readings, now: float) -> None:
        parameters = self.installed.parameters.values()
        self.states.set({str(one.id): readings[one.oid] for one in parameters if one.oid in readings}, now)

    def bar(self, number: int) -> None:
        self.barred.add(number)
        self._stale.add(number)

    def lift_bars(self) -> None:
        self._stale |= self.barred
        self.barred.clear()

    def pib(self) -> Pib:
        policies, direct, resolver = self.installed.policies, self.installed.direct, self._resolver
        stale = self._stale.union(map(int, self.states.flipped))
        self._stale, self.states.flipped = set(), set()
        for number in stale:
            resolver.leave(str(number))
            if number not in policies or not self.states.rules[str(number)].held:
                self.barred.discard(number)
            elif number not in self.barred and not policies[number].effect.overruled_by(direct):
                resolver.enter(str(number), policies[number].priority, policies[number].effect.claims)
        resolver.decide()
        return Pib(
            direct, {int(n): policies[int(n)].effect for n in sorted(resolver.winners, key=resolver.rank)}
        )
