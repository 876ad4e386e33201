"""The rules' part of a plan: who their authors will be, and which cards gain or lose which of them."""

from __future__ import annotations

from backplane.storage.store import Store
from backplane.yang.data.changes import Change
from backplane.yang.data.routing import Routing
from backplane.yang.data.tree import Node, lookup
from backplane.yang.path import Step
from backplane.yang.schema.nodes import Schema
from lfb import sm
from master.access.rules import NACM
from master.cards.agents import Card
from master.cards.registry import Registry
from master.cards.rule_rights import Authors, RuleRights, authored, is_of_rules
from master.cards.rule_shares import RuleShares, Share, runs_rules, share_changes
from master.commit.plan import Plan
from master.commit.transaction import Mode, Transaction
from meta_policy import rules

_RULES = "rules"  # in a footprint: which cards have which rules and parameters


class RulePlanner:
    """Adds each card's share of the rules to its slice and to its changes, for the `Planner`."""

    def __init__(self, store: Store, registry: Registry, rights: RuleRights) -> None:
        self._store, self._registry, self.rights = store, registry, rights
        self._shares = RuleShares()

    def share(self, card: Card, tree: Node, authors: Authors | None = None) -> Share:
        return self._shares.of(card, tree, self.rights.barred(card, tree, authors))

    def slice_of(self, card: Card, plan: Plan, schema: Schema, routing: Routing[Card]) -> Node:
        barred = self.rights.barred(card, plan.tree, plan.authors)
        return self._shares.added_to(schema, card, plan.tree, routing.clip(plan.tree, card), barred)

    def add_to(self, plan: Plan, transaction: Transaction, shares: dict[Card, list[Change]]) -> None:
        before, tree, rights = plan.before, plan.tree, self.rights
        plan.changes_rules = before.members.get(rules.TOP) is not tree.members.get(rules.TOP)
        changes_rights = before.members.get(NACM) is not tree.members.get(NACM)
        if not (
            plan.changes_rules
            or changes_rights
            or plan.managed
            or rights.authors
            or transaction.authors is not None
        ):
            return
        changes = [change for change in plan.changes if is_of_rules(change)] if plan.changes_rules else []
        if changes_rights or authored(changes):
            plan.footprint.claim(_RULES)
        if transaction.authors is not None:
            plan.authors = transaction.authors
        elif transaction.mode is Mode.FROM_CARD:
            pass  # what it brings acts only on itself, and a rule that it joins keeps its author
        elif (authors := rights.authors_after(changes, tree, transaction.caller.user)) is not rights.authors:
            plan.authors = authors
        # A rule that may use an entry, but not create it, comes and goes with that entry.
        may_bar = (rights.authors or plan.authors) and (
            changes_rights
            or plan.authors is not None
            or any(None in (c.before, c.after) for c in plan.changes)
        )
        if not (plan.changes_rules or plan.managed or may_bar):
            return
        plan.footprint.reads.add(_RULES)
        cards = runs_rules(self._registry.cards.values())
        concerned = cards if changes or may_bar else [card for card in cards if card.name in plan.managed]
        sides = {card: (self.share(card, before), self.share(card, tree, plan.authors)) for card in concerned}
        from master.commit.rules.checks import RuleCheck  # most masters have no rules

        check = RuleCheck(self._store.schema, tree, changes)
        strict = transaction.mode is Mode.EDIT or transaction.is_dry_run
        if strict:
            check.in_general([card.name for card in cards])
            check.unplaced([new for _, new in sides.values()])
        for card, (old, new) in sides.items():
            if old.barred != new.barred:
                plan.changes_rules = True
                plan.footprint.claim(_RULES)
            if share := share_changes(old, new, tree, changes):
                shares.setdefault(card, []).extend(share)
                plan.owners.add(card)
                plan.revoking |= {card} if new.barred - old.barred else set()
            loads = (*sm.entry_steps(card.name), Step(f"{sm.MODULE}:lfb-load"))
            # With other modules it will have another slice, and it reports a rule that does not fit that.
            is_due = card in shares and (changes or card.name in plan.managed)
            if strict and is_due and lookup(before, loads) is lookup(tree, loads):
                check.on_card(card, self._registry.routing, old, new)
