from backplane.budget import STALLED_SECONDS, MessageBudget, Share

MIB = 1 << 20


class Senders:
    """Each is named for its owner and a digit."""

    def __init__(self, mib):
        self.budget, self.shares, self.dropped = MessageBudget(mib * MIB), {}, []

    def hold(self, name, size, now=0.0):
        share = self.shares.setdefault(name, Share(name[:-1], lambda: self.dropped.append(name)))
        self.budget.hold(share, size, now)
        assert self.budget.used == sum(one.size for one in self.shares.values()) <= self.budget.limit


def test_nothing_is_dropped_while_there_is_room():
    senders = Senders(10)
    senders.hold("kim1", 6 * MIB)
    senders.hold("kim1", 0)
    senders.hold("lee1", 10 * MIB, now=1000)
    assert not senders.dropped


def test_the_largest_stalled_message_goes_first_even_if_it_trickles():
    senders = Senders(10)
    senders.hold("kim1", 1 * MIB)
    senders.hold("lee1", 2 * MIB)
    senders.hold("lee1", 2 * MIB + 1, now=STALLED_SECONDS + 1)
    senders.hold("card1", 8 * MIB, now=STALLED_SECONDS + 1)
    assert senders.dropped == ["lee1"]


def test_otherwise_the_owner_who_holds_most_loses_its_slowest():
    senders = Senders(10)
    senders.hold("card1", 3 * MIB, now=0)
    for number in (2, 1, 3):
        senders.hold(f"kim{number}", 2 * MIB, now=number / 10)
    senders.hold("card1", 5 * MIB, now=1)
    assert senders.dropped == ["kim1"]


def test_many_small_messages_do_not_keep_a_large_one_out():
    senders = Senders(1)
    for number in range(10):
        senders.hold(f"kim{number}", 60_000 + number)
    senders.hold("lee1", 500_000)
    assert senders.dropped == ["kim0"]
