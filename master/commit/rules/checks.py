"""What is refused when rules and parameters are installed, changed or removed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

from backplane.errors import RpcError
from backplane.yang.data.changes import Change
from backplane.yang.data.routing import Routing
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import Node
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.reference_types import takes_password
from master.access.passwords import CLEAR
from master.cards.agents import Card
from master.cards.rule_shares import Share
from meta_policy.actions import MAX_ACTIONS, Actions, actions_of, place_of, resolve, state_leaf
from meta_policy.condition_text import RESERVED
from meta_policy.conditions import variables
from meta_policy.conflicts import tie
from meta_policy.errors import Cause, RuleError
from meta_policy.reach import check_reach
from meta_policy.rules import PARAMETER, RULE, Parameter, Rule, entries, filled

_Owns = Callable[[Steps], bool]


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except RuleError as error:
        raise error.of(subject) from None


def _named(changes: Sequence[Change], member: str) -> dict[str, None]:
    return {c.path.steps[1].key[0]: None for c in changes if c.path.steps[1].member == member}


class RuleCheck:
    """For one commit, whose `changes` to rules and parameters give `tree`."""

    def __init__(self, schema: Schema, tree: Node, changes: Sequence[Change]) -> None:
        self._schema, self._tree = schema, tree
        self._rules, self._parameters = entries(tree, RULE), entries(tree, PARAMETER)
        self._changed_rules, self._changed_parameters = _named(changes, RULE), _named(changes, PARAMETER)

    def in_general(self, cards: Collection[str]) -> None:
        for name in self._changed_parameters:
            with _about(f"parameter {name}"):
                self._check_parameter(name)
        for name in self._changed_rules:
            if entry := self._rules.get((name,)):
                with _about(f"rule {name}"):
                    self._check_rule(Rule.of(entry), cards)

    def _check_parameter(self, name: str) -> None:
        entry = self._parameters.get((name,))
        if entry is None:
            for rule in (Rule.of(found) for _, found in self._rules.items()):
                if rule.name not in self._changed_rules and name in variables(rule.condition(None)):
                    raise RuleError(Cause.PARAMETER_IN_USE, f"the rule {rule.name} uses it")
        elif name in RESERVED:
            raise RuleError(Cause.BAD_PARAMETER, "that word has a meaning of its own in conditions")
        elif (parameter := Parameter.of(entry)).clock:
            parameter.time_zone()

    def _check_rule(self, rule: Rule, cards: Collection[str]) -> None:
        self._check_known(variables(rule.condition(None)))
        if not rule.set and not rule.remove:
            raise RuleError(Cause.ACTIONS_MISSING, "it has no actions; give `set` or `remove`")
        if len(rule.set) + len(rule.remove) > MAX_ACTIONS:
            raise RuleError(Cause.NO_ROOM, f"a rule may have {MAX_ACTIONS} actions")
        for path in (path for path, text in rule.set.items() if text.startswith(CLEAR)):
            if self._may_be_password(path):
                raise RuleError(
                    Cause.BAD_ACTION, f"it would store a password for {path[:200]}; give its hash"
                )
        if unknown := rule.cards.difference(cards):
            known = ", ".join(sorted(cards)) or "none"
            raise RuleError(Cause.UNKNOWN_CARD, f"there is no card {min(unknown)}; the cards are {known}")

    def _may_be_password(self, path: str) -> bool:
        try:
            steps = resolve(filled(path, None, Cause.BAD_ACTION), self._schema)
        except RpcError:
            return True
        return takes_password(self._schema.root.at(steps).type)

    def _check_known(self, names: Sequence[str]) -> None:
        if unknown := [name for name in names if self._parameters.get((name,)) is None]:
            known = ", ".join(name for (name,), _ in zip(self._parameters, range(20), strict=False))
            message = f"there is no parameter {unknown[0]}; the parameters are {known or 'none'}"
            raise RuleError(Cause.UNKNOWN_PARAMETER, message)

    def unplaced(self, shares: Collection[Share]) -> None:
        """A rule that chooses no card yet is held against the schema, as far as that can be done."""
        for name in self._changed_rules:
            entry = self._rules.get((name,))
            if entry and not any(name in share.rules for share in shares):
                rule = Rule.of(entry)
                if not any("{" in text for text in (*rule.set, *rule.set.values(), *rule.remove)):
                    with _about(f"rule {name}"):
                        actions_of(rule, {}, self._schema, lambda _: True)

    def on_card(self, card: Card, routing: Routing[Card], old: Share, new: Share) -> None:
        def owns(steps: Steps) -> bool:
            return routing.owner(steps) is card and steps[0].module != "cardcage-sm"

        def follows(steps: Steps) -> bool:
            return card in routing.followers(steps)

        reported = Slices(self._schema, ((card, region) for region in card.reports))
        self._check_room(card, old, new)
        self._check_readings(card, lambda at: owns(at) or follows(at) or reported.owner(at) is card, old, new)
        made: dict[str, Actions] = {}
        all_anew = old.attributes != new.attributes
        for name in new.rules if all_anew else (name for name in self._changed_rules if name in new.rules):
            with _about(f"rule {name} on {card.name}"):
                self._check_known(variables(new.rules[name].condition(new.attributes)))
                made[name] = actions_of(new.rules[name], new.attributes, self._schema, owns)
                check_reach(made[name], self._schema, self._tree, owns, follows)
        if made:
            self._check_ties(card, owns, new, made)

    def _check_room(self, card: Card, old: Share, new: Share) -> None:
        if len(new.left_out) > len(old.left_out):
            limits, chosen = new.limits, (*new.rules, *new.left_out)
            last = max(chosen, key=lambda n: (n not in old.rules, n in self._changed_rules, n))
            full = len(new.rules) == limits.rules
            room = f"{limits.rules} rules, not {len(chosen)}" if full else f"{limits.parameters} parameters"
            raise RuleError(Cause.NO_ROOM, f"rule {last}: {card.name} has room for {room}")

    def _check_readings(self, card: Card, owns: _Owns, old: Share, new: Share) -> None:
        """Of the parameters that the card would read itself, those that are new to it or have changed."""
        all_anew = old.attributes != new.attributes
        arriving = new.parameters if all_anew else () if old is new else new.parameters - old.parameters
        for name in (*arriving, *(name for name in self._changed_parameters if name in new.parameters)):
            entry = self._parameters.get((name,))
            if entry and ((parameter := Parameter.of(entry)).state or parameter.clock):
                with _about(f"parameter {name} on {card.name}"):
                    if parameter.state:
                        state_leaf(parameter.state, new.attributes, self._schema, owns)
                    if parameter.every * 1000 < new.limits.shortest_period:
                        message = f"the card reads at most every {new.limits.shortest_period} ms"
                        raise RuleError(Cause.NO_ROOM, message)

    def _check_ties(self, card: Card, owns: _Owns, new: Share, made: dict[str, Actions]) -> None:
        priorities = {new.rules[name].priority for name in made}
        peers: dict[str, Actions] = {}
        for rule in new.rules.values():
            if rule.priority in priorities and rule.name not in made:
                with suppress(RpcError):  # then it is faulty, and claims nothing
                    peers[rule.name] = actions_of(rule, new.attributes, self._schema, owns)
        if tied := tie((n, new.rules[n].priority, a.claims) for n, a in (peers | made).items()):
            name, other, subject = tied
            message = f"it conflicts with the rule {other} over {place_of(subject)}, at the same priority"
            raise RuleError(Cause.CONFLICT, f"rule {name} on {card.name}: {message}")
