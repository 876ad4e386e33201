import pytest

from lfb.failover import Failover, Status
from lfb.sm import FailoverSettings

COLD, HOT = FailoverSettings(), FailoverSettings(mode="hot-standby")


def served(settings, order="abc"):
    failover = Failover()
    failover.configure(order, settings, 0)
    for address in sorted(failover.wanted):
        failover.associated(address)
    failover.serving()
    return failover


def test_cold_standby_goes_round_one_controller_at_a_time():
    failover, tried = served(COLD), []
    for _ in range(5):
        (address,) = failover.wanted
        tried.append(address)
        failover.failed(address, 1)
    assert "".join(tried) == "abcab"


def test_status_tells_a_lost_controller_from_one_never_reached_or_tried():
    failover = served(COLD)
    failover.failed("a", 1)
    failover.failed("b", 1)
    assert [failover.status(a) for a in "abc"] == [Status.LOST, Status.UNREACHABLE, Status.DISCONNECTED]


def test_at_the_start_a_quicker_standby_waits_for_the_first_choice():
    failover = Failover()
    failover.configure("ab", HOT, 0)
    failover.associated("b")
    assert failover.primary is None
    failover.failed("a", 1)
    assert failover.primary == "b"


def test_hot_standby_takes_the_next_associated_controller_and_does_not_go_back():
    failover = served(HOT)
    failover.failed("b", 1)
    failover.failed("a", 1)
    failover.associated("a")
    assert (failover.primary, failover.last_primary) == ("c", "a")


@pytest.mark.parametrize("settings", [COLD, HOT])
def test_the_primary_stays_until_a_preferred_controller_is_associated(settings):
    failover = served(settings)
    failover.failed("c", 1)
    failover.configure("cab", settings, 2)
    assert failover.primary == "a" and {"a", "c"} <= failover.wanted
    failover.associated("c")
    assert failover.primary == "c"


def test_policy_stop_stops_on_a_loss_but_not_on_a_planned_move():
    settings = FailoverSettings(policy="stop")
    lost, moved = served(settings), served(settings)
    lost.failed("a", 1)
    moved.configure("bc", settings, 1)
    assert (lost.forwarding, moved.forwarding) == (False, True)


def test_the_timeout_runs_from_the_first_loss_until_a_primary_takes_the_card_on():
    failover = served(FailoverSettings(timeout=5000))
    failover.failed("a", 10)
    failover.associated("b")
    failover.failed("b", 14)
    failover.tick(14.9)
    assert failover.forwarding
    failover.tick(15)
    assert not failover.forwarding
    failover.associated("c")
    failover.serving()
    assert (failover.forwarding, failover.deadline) == (True, None)


@pytest.mark.parametrize(
    ("settings", "forwarding"),
    [(COLD, True), (FailoverSettings(policy="stop"), False), (FailoverSettings(timeout=5000), False)],
)
def test_the_policy_holds_for_a_card_that_starts_and_finds_no_master(settings, forwarding):
    failover = Failover()
    failover.configure("a", settings, 0)
    failover.failed("a", 1)
    failover.tick(1e6)
    assert failover.forwarding is forwarding
