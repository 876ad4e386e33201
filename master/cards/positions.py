"""Noticing a store that is older than what a card has seen, such as one from a disk image.

The store counts, for each card, the stored commits in which that card took part, and the card is told the
count. One that joins with a higher count takes part in nothing, so no new commit makes up the difference.
"""

from __future__ import annotations

from collections.abc import Iterable

from backplane.netconf.managed import Position
from backplane.storage.identity import FACT, Identity
from backplane.storage.store import Store
from master.cards.agents import Card

OLDER_STORE = (
    "the master's store is older than one that this card has seen, so the card keeps its hardware as it is; "
    "bring the newer store back, or run `cardcage store accept` to roll the card back to this one"
)


def identity_facts(store: Store) -> dict[str, object]:
    """For a store that has none yet."""
    return {} if store.fact(FACT, Identity) else {FACT: Identity.new()}


def counting_facts(store: Store, cards: Iterable[Card]) -> dict[str, object]:
    """For a commit in which they take part. A count outlasts a card that is forgotten, which may return."""
    names = (f"commits/{card.name}" for card in cards)
    return {name: (store.fact(name, int) or 0) + 1 for name in names}


def accepting_facts(store: Store, cards: Iterable[Card]) -> dict[str, object]:
    """They put the store above all that any card has seen."""
    identity = store.fact(FACT, Identity) or Identity.new()
    seen = (one.accepted for card in cards for one in card.seen or () if one.store == identity.name)
    return {FACT: identity.accepted_now(max(seen, default=0))}


def position_of(store: Store, card: Card) -> Position | None:
    if (identity := store.fact(FACT, Identity)) is None:
        return None
    return Position(identity.name, identity.accepted, store.fact(f"commits/{card.name}", int) or 0)


def is_ahead(store: Store, card: Card) -> bool:
    if not (card.needs_sync.is_set() and card.seen and (position := position_of(store, card))):
        return False
    return any(one.store == position.store and one > position for one in card.seen)
