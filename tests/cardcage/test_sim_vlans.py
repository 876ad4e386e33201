"""The VLAN table that the simulated cards follow."""

import pytest

from subagent import Refused

TABLE = '<vlans xmlns="urn:cardcage:yang:sim-vlans">{}</vlans>'.format
DELETE_10 = TABLE('<vlan nc:operation="delete"><id>10</id></vlan>')


def insert(cardcage, name):
    cardcage.load("sim-card", name=name, attributes={"ports": "2"})


def ports(vlan, *names):
    return {"interfaces": {"interface": [{"name": name, "vlan": vlan} for name in names]}}


def frames(cardcage, path="/vlans"):
    return {vlan["id"]: vlan["in-frames"] for vlan in cardcage.state(path)["vlans"]["vlan"]}


@pytest.fixture
def two_cards(cardcage):
    insert(cardcage, "lc1")
    insert(cardcage, "lc2")
    cardcage.edit(ports(10, "eth1/1", "eth1/2", "eth2/1") | {"vlans": {"vlan": [{"id": 10}, {"id": 20}]}})
    return cardcage


def test_a_vlans_frames_are_the_sum_of_the_cards_and_it_stays_while_a_port_is_in_it(two_cards):
    assert frames(two_cards) == {10: 300, 20: 0}
    assert frames(two_cards, "/vlans/vlan[id='10']") == {10: 300}
    with pytest.raises(Refused, match="vlan"):
        two_cards.edit(DELETE_10)
    two_cards.edit(ports(20, "eth1/1", "eth1/2", "eth2/1"))
    two_cards.edit(DELETE_10)
    assert frames(two_cards) == {20: 300}


def test_a_card_that_was_away_is_given_the_vlans_that_it_missed(two_cards):
    two_cards.stop("lc2")
    two_cards.edit(ports(30, "eth1/1") | {"vlans": {"vlan": [{"id": 30}]}})
    insert(two_cards, "lc2")
    two_cards.edit(ports(30, "eth2/2"))
    assert frames(two_cards) == {10: 300, 20: 0, 30: 200}
