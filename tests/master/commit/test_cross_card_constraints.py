"""Constraints that span two cards, and commits that overlap in time but must end as if one came first."""

import pytest

from tests.harness import Refusal
from tests.harness.cued_card import CuedCard, edit_request, ports

MODEL = """module example-ports {
  yang-version 1.1; namespace "urn:example:ports"; prefix ports; revision 2026-01-01;
  container ports {
    list port {
      key name; unique label;
      leaf name { type string; }
      leaf speed { type uint32; }
      leaf label { type string; }
      leaf peer { type leafref { path "../../port/name"; } }
      leaf watts { type uint32; must "sum(../../port/watts) <= 100"; }
      leaf applied-speed { type uint32; config false; }
    }
  }
}"""


def port(name, content="", operation="merge"):
    entry = f'<port operation="{operation}"><name>{name}</name>{content}</port>'
    return f'<ports xmlns="urn:example:ports">{entry}</ports>'


@pytest.fixture(scope="module")
def cards(shared_chassis):
    shared_chassis.master("--card-timeout", 120)
    (model := shared_chassis.root / "example-ports.yang").write_text(MODEL)
    cards = [CuedCard(shared_chassis, name).start(model, wait=False) for name in "ab"]
    for card in cards:
        shared_chassis.await_state(card.name, "in-sync")
    return cards


@pytest.fixture(scope="module")
def sessions(shared_chassis, cards):
    return [shared_chassis.connect() for _ in range(3)]


@pytest.fixture(autouse=True)
def fresh_ports(sessions):
    sessions[0].edit(port("b/1", operation="replace"))
    sessions[0].edit(port("a/1", operation="replace"))
    sessions[0].edit(port("b/2", operation="replace"))


def hold(card, session, config):
    card.cue("apply", "hang")
    session.ask(edit_request(config))
    card.await_cue("apply")


def overlap(card, sessions, first, second):
    """`second` arrives while `card` applies `first`. Its reply is left to be read from `sessions[1]`."""
    hold(card, sessions[0], first)
    sessions[1].ask(edit_request(second))
    for _ in range(3):  # round trips, during which the master takes up the second commit
        sessions[2].get_config("")
    card.recover()
    sessions[0].reply()


conflicts = pytest.mark.parametrize(
    ("on_a", "on_b", "app_tag"),
    [
        (port("a/1", "<label>x</label>"), port("b/1", "<label>x</label>"), "data-not-unique"),
        (port("a/1", "<peer>b/2</peer>"), port("b/2", operation="delete"), "instance-required"),
        (port("a/1", "<watts>60</watts>"), port("b/1", "<watts>60</watts>"), "must-violation"),
    ],
    ids=["unique", "leafref", "must"],
)


@conflicts
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("overlapping", [False, True])
def test_the_second_of_two_conflicting_commits_never_reaches_its_card(
    cards, sessions, on_a, on_b, app_tag, first, overlapping
):
    edits, second = (on_a, on_b), 1 - first
    calls = cards[second].calls
    if overlapping:
        overlap(cards[first], sessions, edits[first], edits[second])
    else:
        sessions[0].edit(edits[first])
        sessions[1].ask(edit_request(edits[second]))
    with pytest.raises(Refusal) as refusal:
        sessions[1].reply()
    assert refusal.value.app_tag == app_tag
    assert cards[second].calls == calls


@pytest.mark.parametrize("content", ["<label>y</label>", "<peer>b/2</peer>", "<speed>7</speed>"])
def test_a_commit_that_does_not_conflict_ends_while_another_is_held(cards, sessions, content):
    hold(cards[0], sessions[0], port("a/1", "<label>x</label><peer>b/2</peer><watts>60</watts>"))
    try:
        sessions[1].edit(port("b/1", content))
        assert sessions[1].get_config("/ports/port[name='a/1']").find(".//{*}label") is None
    finally:
        cards[0].recover()
        sessions[0].reply()


def test_a_part_of_an_edit_that_changes_nothing_yet_takes_effect_after_the_commit_under_way(cards, sessions):
    """Each edit changes one port and asks for the other as it is. Side by side, both ports would change."""
    a, b = cards
    sessions[0].edit(ports({"a/1": 1, "b/1": 1}))
    overlap(a, sessions, ports({"a/1": 2, "b/1": 1}), ports({"a/1": 1, "b/1": 2}))
    sessions[1].reply()
    assert (a.speeds["a/1"], b.speeds["b/1"]) == (1, 2)


def virtual_card(host, operation="merge"):
    row = f'<virtual-card operation="{operation}"><name>twin</name></virtual-card>'
    return f'<sm xmlns="urn:cardcage:yang:sm"><card><name>{host}</name>{row}</card></sm>'


def test_an_edit_that_the_commit_under_way_makes_impossible_is_refused(cards, sessions):
    overlap(cards[0], sessions, port("a/1", "<speed>5</speed>") + virtual_card("a"), virtual_card("b"))
    with pytest.raises(Refusal, match=r"both (a and b|b and a) have a virtual card twin"):
        sessions[1].reply()
    sessions[0].edit(virtual_card("a", "delete"))


def test_one_leaf_that_replaces_its_entry_waits_for_the_commit_under_way_there(cards, sessions):
    """No card owns the port, so nothing but the replace keeps the two apart."""
    sessions[0].edit(port("spare", "<speed>1</speed>"))
    replacing = port("spare", "<speed>2</speed>", "replace")
    first = port("a/1", "<speed>9</speed>") + port("spare", "<label>x</label>")
    overlap(cards[0], sessions, first, replacing)
    sessions[1].reply()
    (spare,) = sessions[1].get_config("/ports/port[name='spare']").iter("{*}port")
    assert [leaf.text for leaf in spare] == ["spare", "2"]
