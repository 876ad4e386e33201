"""Operations on a whole datastore, and the options of `<edit-config>`."""

import pytest

from tests.harness import Refusal
from tests.harness.cued_card import agreed_speeds, ports, start_cards
from tests.harness.cued_module import TOO_FAST

START = {"a/1": 1, "b/1": 1}


@pytest.fixture(scope="module")
def cards(shared_chassis):
    shared_chassis.master()
    return start_cards(shared_chassis, "a", "b")


@pytest.fixture(scope="module")
def session(cards):
    return cards[0].chassis.connect()


@pytest.fixture
def client(session):
    session.rpc("<discard-changes/>")
    copy(session, inline(START), "running")
    return session


def inline(speeds):
    return f"<config>{ports(speeds)}</config>"


def copy(client, source, target):
    client.rpc(f"<copy-config><target><{target}/></target><source>{source}</source></copy-config>")


def candidate(client):
    return [name.text for name in client.get_config("/ports", "candidate").iter("{*}name")]


def test_a_copy_replaces_running_on_every_card(client, cards):
    copy(client, inline({"a/2": 2}), "running")
    assert agreed_speeds(client, *cards) == {"a/2": 2}


def test_the_candidate_is_copied_to_running_and_is_then_unchanged(client, cards):
    copy(client, inline({"b/2": 2}), "candidate")
    assert agreed_speeds(client, *cards) == START
    copy(client, "<candidate/>", "running")
    assert agreed_speeds(client, *cards) == {"b/2": 2}
    client.rpc("<lock><target><candidate/></target></lock>")
    client.rpc("<unlock><target><candidate/></target></unlock>")


@pytest.mark.parametrize(
    "operation",
    [
        "<copy-config><target><candidate/></target><source><running/></source></copy-config>",
        "<delete-config><target><candidate/></target></delete-config>",
    ],
)
def test_the_candidate_becomes_running_again(client, operation):
    client.edit(ports({"a/2": 2}), "candidate")
    client.rpc(operation)
    assert sorted(candidate(client)) == list(START)


@pytest.mark.parametrize(
    "operation",
    [
        "<copy-config><target><running/></target><source><running/></source></copy-config>",
        "<copy-config><target><startup/></target><source><running/></source></copy-config>",
        "<delete-config><target><running/></target></delete-config>",
        "<delete-config><target><startup/></target></delete-config>",
    ],
)
def test_a_wrong_datastore_is_refused(client, operation):
    with pytest.raises(Refusal, match="invalid-value"):
        client.rpc(operation)


@pytest.mark.parametrize(("source", "target"), [("<candidate/>", "running"), ("<running/>", "candidate")])
def test_a_copy_respects_the_lock_on_its_target(client, cards, source, target):
    holder = cards[0].chassis.connect()
    holder.rpc(f"<lock><target><{target}/></target></lock>")
    with pytest.raises(Refusal, match="in-use"):
        copy(client, source, target)
    holder.rpc(f"<unlock><target><{target}/></target></unlock>")


@pytest.mark.parametrize(
    ("default", "speeds", "expected"),
    [
        ("merge", {"a/1": 2}, {"a/1": 2, "b/1": 1}),
        ("replace", {"a/1": 2}, {"a/1": 2}),
        ("none", {"a/1": 2, "b/1": None}, {"a/1": 1}),
    ],
)
def test_each_default_operation_reaches_the_cards(client, cards, default, speeds, expected):
    client.edit(ports(speeds), options=f"<default-operation>{default}</default-operation>")
    assert agreed_speeds(client, *cards) == expected


@pytest.mark.parametrize(("option", "speed"), [("test-then-set", 2), ("set", 2), ("test-only", 1)])
def test_every_test_option_asks_the_cards(client, cards, option, speed):
    options = f"<test-option>{option}</test-option>"
    with pytest.raises(Refusal, match="too fast"):
        client.edit(ports({"a/1": TOO_FAST}), options=options)
    client.edit(ports({"a/1": 2}), options=options)
    assert agreed_speeds(client, *cards) == START | {"a/1": speed}


@pytest.mark.parametrize("option", ["stop-on-error", "continue-on-error", "rollback-on-error"])
def test_every_error_option_is_all_or_nothing(client, cards, option):
    cards[1].cue("apply", "refuse")
    with pytest.raises(Refusal, match="refused on cue"):
        client.edit(ports({"a/1": 2, "b/1": 2}), options=f"<error-option>{option}</error-option>")
    assert agreed_speeds(client, *cards) == START
