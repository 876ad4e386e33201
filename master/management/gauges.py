"""The metrics that are read from a chassis when they are asked for: states and the depths of queues."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from master.cards.agents import State

if TYPE_CHECKING:
    from master.chassis import Chassis


def watch_levels(chassis: Chassis) -> None:
    metrics, reservations = chassis.commits.metrics, chassis.commits.reservations
    cards = chassis.registry.cards
    queues: dict[str, Callable[[], int]] = {
        "commits-waiting": lambda: reservations.waiting,
        "commits-under-way": lambda: len(reservations.held),
        "store-writes": lambda: chassis.store.backlog,
        "notifications": lambda: sum(one.backlog for one in chassis.notifications.subscriptions.values()),
    }
    metrics.levels(
        "queue_depth",
        "What waits in each queue",
        ["queue"],
        lambda: (([n], read()) for n, read in queues.items()),
    )
    metrics.level(
        "sessions", "Open sessions, of operators and sub-agents", lambda: len(chassis.sessions.open)
    )
    metrics.levels(
        "card_state",
        "1 for the state that a card is in",
        ["card", "state"],
        lambda: (
            ([name, state.value], card.state is state) for name, card in cards.items() for state in State
        ),
    )
    metrics.levels(
        "card_requests",
        "Requests that a card has yet to answer",
        ["card"],
        lambda: (([name], card.link.unanswered) for name, card in cards.items() if card.link),
    )
    metrics.levels(
        "card_timeouts_total",
        "Requests that a card did not answer in time",
        ["card", "step"],
        lambda: (([name, step], n) for name, card in cards.items() for step, n in card.timeouts.items()),
    )
