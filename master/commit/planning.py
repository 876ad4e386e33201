"""Working a commit out: its changes, whether they are allowed and valid, and which cards they concern."""

from __future__ import annotations

from collections.abc import Sequence

from backplane.errors import RpcError
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.edit import Edit
from backplane.yang.data.tree import Node, lookup
from backplane.yang.path import Step
from backplane.yang.validation.incremental import Footprint, validate_changes
from backplane.yang.validation.index import Index
from master.cards import sm_tables
from master.cards.agents import Card
from master.cards.registry import Registry
from master.commit.plan import Plan
from master.commit.projection import ProjectedRunning
from master.commit.reservations import SCHEMA, Reservation, Reservations
from master.commit.rule_planning import RulePlanner
from master.commit.transaction import Admission, Mode, Transaction
from meta_policy import rules


class Planner:
    def __init__(
        self,
        store: Store,
        registry: Registry,
        admission: Admission,
        reservations: Reservations,
        index: Index,
        rules: RulePlanner,
    ) -> None:
        self._store, self._registry, self._admission = store, registry, admission
        self._reservations, self._index = reservations, index
        self._rules, self.projected = rules, ProjectedRunning(store)

    def work_out(self, transaction: Transaction) -> Plan:
        plan = self._validated(transaction)
        plan.slices = self._registry.slices
        plan.footprint.reads.add(SCHEMA)
        plan.managed = sm_tables.touched(plan.changes)
        if plan.managed:
            plan.trimmed = sm_tables.trimmed(self._store.schema, plan.tree, self._registry.cards.values())
        elif self._store.schema.retired and transaction.mode is not Mode.PUT_BACK:
            self._refuse_retired(plan.changes)
        self._read_overtaken(transaction, plan)
        shares = plan.slices.route(plan.changes)
        if transaction.card and transaction.mode is Mode.RESYNC:
            shares[transaction.card] = []
        self._rules.add_to(plan, transaction, shares)
        for card, share in shares.items():
            plan.footprint.claim(card)
            if card is not transaction.unasked and plan.trimmed.get(card, card) is not None:
                self._assign(transaction, plan, card, share)
        for card in plan.trimmed:
            plan.footprint.claim(card)
        for edit in () if transaction.is_dry_run else transaction.plain_edits:
            plan.footprint.claim(edit.agent)
            plan.forwards = True
        return plan

    def _edited(self, transaction: Transaction, tree: Node) -> Node:
        cards = self._registry.cards
        if transaction.unasked:
            cards = {name: card for name, card in cards.items() if card is not transaction.unasked}
        return sm_tables.reconciled(
            self._store.schema, tree, transaction.applied(self._store.schema, tree), cards
        )

    def _validated(self, transaction: Transaction) -> Plan:
        schema, running = self._store.schema, self._store.tree
        self._admission.admit(transaction)
        tree = self._edited(transaction, running)
        changes = diff(schema.root, running, tree)
        self._admission.admit_changes(transaction, changes, tree)
        try:
            valid = validate_changes(schema, self._index, running, tree, changes)
        except RpcError:
            if transaction.mode is not Mode.STORE_ONLY:
                raise
            return Plan(Footprint(writes={SCHEMA}), changes, before=running, tree=tree)
        return Plan(
            valid.footprint, valid.changes, before=running, tree=valid.tree, index_update=valid.index_update
        )

    def _refuse_retired(self, changes: Sequence[Change]) -> None:
        """A model stays compiled after its module is unloaded, so that one commit can bring both back."""
        for change in changes:
            if (
                change.after is not None
                and (module := change.path.steps[0].module) in self._store.schema.retired
            ):
                info = [
                    ("bad-element", change.path.steps[0].name),
                    ("bad-namespace", self._store.schema.namespaces[module]),
                ]
                raise RpcError("unknown-namespace", f"no card has {module} loaded", change.path, info=info)

    def _assign(self, transaction: Transaction, plan: Plan, card: Card, share: list[Change]) -> None:
        if card.reachable and transaction.mode is not Mode.STORE_ONLY:
            plan.present[card] = share
        elif (
            transaction.is_forced
            or transaction.mode is Mode.PUT_BACK
            or (card in plan.revoking and all(change.path.steps[0].member == rules.TOP for change in share))
            or (_pre_provisioned(card, plan.tree) and transaction.mode is not Mode.RESYNC)
        ):
            plan.pending.append(card)
        else:
            advice = f"it is {card.state.value}; bring it back, or see `cardcage pre-provision {card.name}`"
            raise card.blame(
                RpcError("operation-failed", advice), "check", "cannot take", share[0].path if share else None
            )

    def _read_overtaken(self, transaction: Transaction, plan: Plan) -> None:
        """Part of an edit may change nothing now, but would, or would fail, after the commits under way."""
        root, held = self._store.schema.root, self._reservations.held
        landing = [other for other in held if other.changes]
        if (
            not landing
            or not plan.changes
            or _is_one_leaf(transaction, plan)
            or any(plan.footprint.conflicts(other.footprint) for other in held)
        ):
            return
        later = self.projected.after(landing)
        try:
            changes = diff(root, later, self._edited(transaction, later))
        except RpcError:  # it cannot follow one of them, and waiting for that one shows whether it lands
            changes = [
                c for other in landing if not self._can_follow(transaction, other) for c in other.changes
            ]
        for change in changes:
            prefixes = (change.path.steps[: n + 1] for n in range(len(change.path.steps)))
            plan.footprint.reads.update(steps for steps in prefixes if not root.at(steps).implicit)

    def _can_follow(self, transaction: Transaction, other: Reservation) -> bool:
        try:
            self._edited(transaction, patch(self._store.schema.root, self._store.tree, other.changes))
        except RpcError:
            return False
        return True


def _is_one_leaf(transaction: Transaction, plan: Plan) -> bool:
    """The usual edit gives one leaf another value. It has no other part, so its footprint is complete."""
    if not isinstance(transaction.edit, Edit) or len(plan.changes) != 1 or plan.managed:
        return False
    (change,) = plan.changes
    is_value = isinstance(change.before, str) and isinstance(change.after, str)
    return is_value and transaction.edit.names_only(change.path.steps)


def _pre_provisioned(card: Card, tree: Node) -> bool:
    entry = Step("cardcage-chassis:card", (card.name,), ("name",))
    return (
        lookup(tree, (Step("cardcage-chassis:cardcage"), entry, Step("cardcage-chassis:pre-provision")))
        == "true"
    )
