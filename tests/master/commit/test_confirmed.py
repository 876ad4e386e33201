import pytest

from tests.harness import Refusal, wait_for
from tests.harness.cued_card import agreed_speeds, ports, start_cards, stored_speeds
from tests.harness.cued_module import TOO_FAST

START = {"a/1": 1}
CONFIRMED = "<confirmed/>"
SUBSCRIBE = """<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">
  <filter><netconf-confirmed-commit xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-notifications"/></filter>
</create-subscription>"""


@pytest.fixture(scope="module")
def card(shared_chassis):
    shared_chassis.master()
    return start_cards(shared_chassis, "a")[0]


@pytest.fixture
def owner(card):
    return card.chassis.connect()


@pytest.fixture
def other(card):
    other = card.chassis.connect()
    other.rpc("<discard-changes/>")
    other.edit(ports({"a/1": 1, "a/2": None}))
    other.rpc(SUBSCRIBE)
    return other


def commit(session, speeds, parameters=CONFIRMED):
    session.edit(ports(speeds), "candidate")
    session.rpc(f"<commit>{parameters}</commit>")


def events(session, count):
    return [session.next_unasked().findtext(".//{*}confirm-event") for _ in range(count)]


def refused(session, operation):
    with pytest.raises(Refusal) as caught:
        session.rpc(operation)
    return caught.value.tag


def test_a_confirmed_commit_outlives_its_session(card, owner, other):
    commit(owner, {"a/1": 2})
    assert card.speeds == {"a/1": 2}
    owner.rpc("<commit/>")
    other.rpc(f"<kill-session><session-id>{owner.session_id}</session-id></kill-session>")
    assert events(other, 2) == ["start", "complete"]
    assert refused(other, "<cancel-commit/>") == "operation-failed"
    assert agreed_speeds(other, card) == {"a/1": 2}


def test_follow_ups_and_edits_do_not_move_the_rollback_point(card, owner, other):
    commit(owner, {"a/1": 2})
    commit(owner, {"a/1": 3, "a/2": 3})
    owner.edit(ports({"a/1": None}))
    owner.rpc("<cancel-commit/>")
    assert events(other, 3) == ["start", "extend", "cancel"]
    assert agreed_speeds(other, card) == START
    assert owner.get_config("/ports", "candidate").findtext(".//{*}speed") == "1"


def test_the_timeout_of_the_last_follow_up_rolls_back(card, owner, other):
    commit(owner, {"a/1": 2})
    commit(owner, {"a/1": 3}, CONFIRMED + "<confirm-timeout>1</confirm-timeout>")
    assert events(other, 3) == ["start", "extend", "timeout"]
    assert agreed_speeds(other, card) == START


def test_another_session_cannot_confirm_cancel_lock_or_write(owner, other):
    commit(owner, {"a/1": 2})
    assert refused(other, "<commit/>") == refused(other, "<cancel-commit/>") == "in-use"
    assert refused(other, "<lock><target><running/></target></lock>") == "lock-denied"
    with pytest.raises(Refusal, match="in-use"):
        other.edit(ports({"a/2": 2}))
    owner.rpc("<cancel-commit/>")


@pytest.mark.parametrize("end", ["drop", "close", "kill"])
def test_the_end_of_its_session_rolls_back(card, owner, other, end):
    commit(owner, {"a/1": 2})
    if end == "kill":
        other.rpc(f"<kill-session><session-id>{owner.session_id}</session-id></kill-session>")
        assert stored_speeds(other) == START
    else:
        owner.close() if end == "drop" else owner.rpc("<close-session/>")
    assert events(other, 2) == ["start", "cancel"]
    assert agreed_speeds(other, card) == START


@pytest.mark.parametrize(("operation", "speed"), [("commit", 2), ("cancel-commit", 1)])
def test_a_persistent_commit_is_settled_only_with_its_token(card, owner, other, operation, speed):
    commit(owner, {"a/1": 2}, CONFIRMED + "<persist>token</persist>")
    assert refused(owner, f"<{operation}/>") == "in-use"
    other.rpc(f"<kill-session><session-id>{owner.session_id}</session-id></kill-session>")
    assert refused(other, f"<{operation}><persist-id>wrong</persist-id></{operation}>") == "invalid-value"
    assert stored_speeds(other) == {"a/1": 2}
    other.rpc(f"<{operation}><persist-id>token</persist-id></{operation}>")
    assert agreed_speeds(other, card) == {"a/1": speed}


def test_a_failed_commit_leaves_nothing_pending(owner, other):
    with pytest.raises(Refusal, match="too fast"):
        commit(owner, {"a/1": TOO_FAST})
    assert refused(owner, "<cancel-commit/>") == "operation-failed"
    other.edit(ports({"a/2": 2}))


@pytest.mark.parametrize("parameters", [CONFIRMED, ""])
def test_a_failed_second_commit_leaves_the_first_pending(card, owner, other, parameters):
    commit(owner, {"a/1": 2})
    with pytest.raises(Refusal, match="too fast"):
        commit(owner, {"a/1": TOO_FAST}, parameters)
    owner.rpc("<cancel-commit/>")
    assert agreed_speeds(other, card) == START


@pytest.mark.parametrize("seconds", ["0", "-1", "soon", "", "4294967296"])
def test_a_bad_timeout_is_refused(other, seconds):
    request = f"<commit><confirmed/><confirm-timeout>{seconds}</confirm-timeout></commit>"
    assert refused(other, request) == "invalid-value"


@pytest.mark.parametrize("step", ["check", "apply"])
def test_a_rollback_goes_through_when_a_card_refuses(card, owner, other, step):
    commit(owner, {"a/1": 2})
    card.cue(step, "refuse")
    owner.rpc("<cancel-commit/>")
    card.await_cue(step)
    assert agreed_speeds(other, card) == START


def test_a_rollback_goes_through_when_a_card_is_absent(card, owner, other):
    commit(owner, {"a/1": 2})
    card.pull()
    owner.rpc("<cancel-commit/>")
    assert stored_speeds(other) == START
    assert agreed_speeds(other, card.start()) == START


def test_a_crash_rolls_back_what_is_pending_and_keeps_what_was_confirmed(card, owner, other):
    commit(owner, {"a/1": 2})
    owner.rpc("<commit/>")
    commit(owner, {"a/1": 3}, CONFIRMED + "<persist>token</persist>")
    commit(owner, {"a/2": 4}, CONFIRMED + "<persist-id>token</persist-id>")
    card.chassis.kill("master")
    card.chassis.master()
    after = card.chassis.connect()
    assert stored_speeds(after) == {"a/1": 2}
    wait_for(lambda: card.speeds == {"a/1": 2}, "the card to follow")
    assert refused(after, "<commit><persist-id>token</persist-id></commit>") == "invalid-value"
