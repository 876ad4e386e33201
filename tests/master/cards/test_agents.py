from types import SimpleNamespace

from master.cards.agents import Card, State


def test_a_doubt_that_is_raised_during_a_resync_calls_for_another():
    card = Card("lc1")
    card.link, card.joined = SimpleNamespace(closed=None), True
    at_start = card.doubts
    card.mark_out_of_sync()
    card.synced(at_start)
    assert card.state is State.SYNCING
    card.synced(card.doubts)
    assert card.state is State.IN_SYNC
