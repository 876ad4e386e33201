"""However the cards of one wave overtake each other, no reference dangles across cards."""

from itertools import product
from random import Random

import pytest

from backplane.yang.data.changes import diff, patch
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.ordering.order import order
from master.cards.agents import Card, CardRecord
from master.cards.following import routing_of
from master.commit.waves import waves_of
from subagent import Module
from subagent.modules.module_set import bind
from tests.subagent.runtime.test_order import TABLES, Model


class Rack:
    """Each card is given as the paths that it owns, and those that it follows."""

    def __init__(self, file, text, hosts=(), **cards):
        file.write_text(text)
        modules = [
            Module(name, file, owns.split(), follows=more.split()) for name, (owns, more) in cards.items()
        ]
        bound = bind(modules)
        self.schema, self.cards = bound.schema, {}
        for one in modules:
            regions, follows, host = bound.regions[one], bound.follows[one], dict(hosts).get(one.name, "")
            record = CardRecord(tuple(regions), follows=tuple(follows), implements=("m",), host=host)
            self.cards[one.name] = Card(one.name, record)
        records = {card: card.record for card in self.cards.values()}
        owners = Slices(self.schema, ((card, region) for card in records for region in card.regions))
        self.routing = routing_of(self.schema, EMPTY, owners, records)

    def tree(self, data):
        return from_json(self.schema, self.schema.root, data)

    def data(self, tree):
        return to_python(self.schema.root, tree)

    def staged(self, before, after):
        trees = self.tree(before), self.tree(after)
        changes = diff(self.schema.root, *trees)
        shares = self.routing.route(changes).changes
        staged = waves_of(self.schema, self.routing, changes, shares, trees)
        return {card.name: staged.get(card) or [(0, c) for c in share] for card, share in shares.items()}

    def waves(self, before, after):
        return {name: sorted({wave for wave, _ in one}) for name, one in self.staged(before, after).items()}

    def history(self, before, after):
        """Each card's slice at the start, and after each wave."""
        root, staged = self.schema.root, self.staged(before, after)
        held = [{name: self.routing.clip(self.tree(before), card) for name, card in self.cards.items()}]
        for wave in range(1 + max((wave for one in staged.values() for wave, _ in one), default=0)):
            due = {name: [c for when, c in staged.get(name, ()) if when == wave] for name in self.cards}
            held.append({name: patch(root, tree, due[name]) for name, tree in held[-1].items()})
        for name, card in self.cards.items():
            wanted, at_once = self.routing.clip(self.tree(after), card), [c for _, c in staged.get(name, ())]
            assert not diff(root, patch(root, held[0][name], at_once), wanted)
            assert not diff(root, held[-1][name], wanted)
        return held


def flat(data, at=()):
    """As `Model.is_sound` takes it."""
    for name, value in data.items():
        for one in value if isinstance(value, list) else [value]:
            key = [one["id"] if isinstance(one, dict) else one] if isinstance(value, list) else []
            here = (*at, name, *key)
            if key or not isinstance(one, dict):
                yield here, one
            if isinstance(one, dict):
                yield from flat(one, here)


@pytest.mark.parametrize("seed", range(12))
def test_the_owners_together_are_sound_whichever_cards_have_finished_a_wave(seed, tmp_path):
    random, names = Random(seed), "xyz"
    model = Model(random)
    owners = dict(zip(TABLES, random.sample([*names, random.choice(names)], 4), strict=True))
    follows = {name: [t for t in TABLES if owners[t] != name and random.random() < 0.4] for name in names}
    cards = {
        name: [
            " ".join(f"/top/{t}" for t in some) for some in ([t for t in TABLES if owners[t] == name], more)
        ]
        for name, more in follows.items()
    }
    text = model.text().replace("container top {", "container top { presence on;")
    rack, before, staged = Rack(tmp_path / "m.yang", text, **cards), {}, 0
    for _ in range(40):
        after = model.draw(random) if random.random() < 0.8 else {}
        trees = rack.tree(before), rack.tree(after)
        history = [
            {name: dict(flat(rack.data(tree).get("top", {}))) for name, tree in held.items()}
            for held in rack.history(before, after)
        ]
        staged += len(history) > 2
        is_possible = not order(rack.schema, diff(rack.schema.root, *trees), *trees).circles
        for wave, done in product(range(len(history) - 1), product((0, 1), repeat=3)) if is_possible else ():
            held = {name: history[wave + step][name] for name, step in zip(names, done, strict=True)}
            owned = {at: v for name in names for at, v in held[name].items() if owners[at[0]] == name}
            assert model.is_sound(owned), (before, after, wave, done)
            for name in names:  # and each card, with its own copies in place of the owners'
                tables = {*follows[name], *(t for t in TABLES if owners[t] == name)}
                for (table, _, *rest), value in held[name].items():
                    target = model.refers[table].get(rest[0]) if rest and rest[0] != "tagged" else None
                    assert target not in tables or (target, value) in held[name], (before, after, wave)
        before = after
    assert staged > 5


SWITCH = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  container switch { presence on;
    list vlan { key id; leaf id { type string; } leaf parent { type leafref { path "../../vlan/id"; } } }
    list port { key id; leaf id { type string; } leaf vlan { type leafref { path "../../vlan/id"; } } }
    choice mode { leaf bridge { type string; } leaf router { type string; } }
  }
}"""
VLANS, PORTS = "/switch/vlan", "/switch/port"


def switch(*vlans, port=None, **more):
    ports = [{"id": "p", "vlan": port}] if port else []
    return {"switch": {"vlan": [{"id": vlan} for vlan in vlans], "port": ports, **more}}


def test_a_presence_container_that_holds_both_ends_comes_and_goes_in_waves(tmp_path):
    rack = Rack(tmp_path / "m.yang", SWITCH, a=(VLANS, ""), b=(PORTS, ""))
    assert rack.waves({}, switch("1", port="1")) == {"a": [0], "b": [1]}
    waves = rack.waves(switch("1", port="1"), {})
    assert waves == {"a": [1], "b": [0]}


def test_what_refers_only_within_a_followed_table_takes_one_wave(tmp_path):
    rack = Rack(tmp_path / "m.yang", SWITCH, a=("/switch", ""), b=("", "/switch"), c=("", "/switch"))
    one = {name: [0] for name in "abc"}
    assert rack.waves(switch("1", port="1"), switch("2", port="2")) == one
    assert rack.waves({}, switch("1", port="1")) == one
    assert rack.waves(switch(bridge="x"), switch(router="x")) == one


def test_a_case_on_one_card_is_gone_before_another_card_gets_the_next(tmp_path):
    rack = Rack(tmp_path / "m.yang", SWITCH, a=("/switch/bridge", ""), b=("/switch/router", ""))
    assert rack.waves(switch(bridge="x"), switch(router="x")) == {"a": [0], "b": [1]}
    assert rack.waves(switch(router="x"), switch(bridge="x")) == {"a": [1], "b": [0]}


def test_a_virtual_card_waits_for_its_host_which_follows_the_table(tmp_path):
    rack = Rack(tmp_path / "m.yang", SWITCH, {"v": "h"}, a=(VLANS, ""), h=("", VLANS), v=(PORTS, ""))
    assert rack.waves(switch("1", port="1"), switch("2", port="2")) == {"a": [0, 2], "h": [0, 2], "v": [1]}
