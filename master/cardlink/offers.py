"""Configuration that a card brings: all that it has if it is new, else the `initial` of its new modules."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

import msgspec

from backplane.background import Background
from backplane.backoff import Backoff
from backplane.errors import RpcError
from backplane.netconf import managed
from backplane.netconf.messages import child
from backplane.storage.store import Store
from backplane.yang.data.changes import diff, patch
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.encoding.xml_reader import read_written
from backplane.yang.schema.nodes import Schema
from backplane.yang.validation.compatibility import check_tree_fits
from master.access.caller import SYSTEM
from master.cardlink.supervision import FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS
from master.cards.agents import Card, CardRecord, Unanswered
from master.cards.registry import Registry
from master.commit.commits import Commits
from master.commit.transaction import Mode, Transaction
from meta_policy import rules

log = logging.getLogger(__name__)

_OFFER_SECONDS = 60.0
_TEMPORARY_ERRORS = ("in-use", "lock-denied", "resource-denied")


class Offers:
    """A card's record says which `initial` is still due, so a crash only delays it until the next join."""

    def __init__(self, store: Store, registry: Registry, commits: Commits) -> None:
        self._store, self._registry, self._commits = store, registry, commits
        self._retries = Background()
        commits.after_load = self.after_load

    async def fetch(self, card: Card, schema: Schema, record: CardRecord, is_new: bool) -> Node:
        """Its data for what it owns, and for what it follows if no card owns that. If new, its rules."""
        if not (record.regions or record.follows) or not (is_new or record.due):
            return EMPTY
        request = "<get-config><source><running/></source></get-config>"
        request = request if is_new else managed.write(managed.Initial(record.due))
        data = child(await card.ask(request, _OFFER_SECONDS, schema, "offer", link=card.link), "data")
        brought = EMPTY if data is None else read_written(schema, schema.root, data)
        offer = Slices(schema, ((card, region) for region in record.regions)).clip(brought, card)
        if record.follows:
            routing = self._registry.routing_with(schema, {card: record})
            followed = diff(schema.root, EMPTY, routing.followed(brought, card))
            owned = {id(change.path) for share in routing.owners.route(followed).values() for change in share}
            offer = overlay(
                offer, patch(schema.root, EMPTY, (c for c in followed if id(c.path) not in owned))
            )
        if is_new and record.has_sm and rules.TOP in brought.members:
            offer = Node({**offer.members, rules.TOP: brought.members[rules.TOP]})
        check_tree_fits(schema, offer)
        return offer

    async def after_load(self, card: Card, load: Transaction) -> None:
        """In a commit of its own, since the module's models are served only once the load is stored."""
        if not await self._commit_initial(card, load):
            self.retry(card)

    def retry(self, card: Card) -> None:
        """For as long as this connection lasts. The next join takes it up again."""

        async def again() -> None:
            backoff = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
            await backoff.wait_after_failure()
            while link and not link.closed and not await self._commit_initial(card, None):
                await backoff.wait_after_failure()

        link = card.link
        self._retries.start(again())

    async def _commit_initial(self, card: Card, load: Transaction | None) -> bool:
        """False if it is still due. It has the session of the `load`, and so its locks and rollback."""
        if not card.record or not (due := card.record.due):
            return True
        caller = msgspec.structs.replace(SYSTEM, user=card.name, session=load.caller.session if load else 0)

        def facts(before: Node, after: Node) -> Mapping[str, object]:
            inverse = load.record(before, after) if load and load.record else {}
            return {**inverse, f"card/{card.name}": card.record and card.record.given(due)}

        def stored() -> None:
            card.record = card.record and card.record.given(due)

        def add(tree: Node) -> Node:
            return overlay(tree, offer) if card.record and card.record.due else tree

        transaction = Transaction(caller, add, Mode.EDIT, record=facts, on_stored=stored)
        try:
            offer = await self.fetch(card, self._store.schema, card.record, is_new=False)
            await self._commits.commit(transaction)
        except RpcError as error:
            if isinstance(error, Unanswered) or error.tag in _TEMPORARY_ERRORS or not card.reachable:
                return False
            card.problem = (
                f"{card.name} has loaded {', '.join(due)}, but not the initial configuration: {error}"
            )
            log.error("%s", card.problem)
            try:
                await self._commits.commit(replace(transaction, edit=lambda tree: tree))
            except RpcError:
                return False
        return True
