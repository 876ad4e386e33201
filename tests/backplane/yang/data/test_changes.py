"""Diffs, and their division among owners."""

import random

import pytest

from backplane.yang.data.changes import diff, patch
from backplane.yang.data.entries import PAGE
from backplane.yang.data.slices import Slices
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.packing import pack, unpack
from backplane.yang.schema.region import Region, parse_regions
from tests.backplane.yang.bench import ROOT, SCHEMA, edited, plain

KEYS = ["a1", "a2", "a'\"\r", "b", "b2", "c", ""]
OWNED = {
    "one": "/box/item[starts-with(id,'a')] | /tag[.='b'] | /word",
    "two": "/box/item[id='b'] | /lamp/watts | /tag[starts-with(.,'a')]",
    "three": "/box/item[id='c']/more | /box/item[id='b2']/n",
}


def random_tree(rng):
    def some(options):
        return dict(rng.sample(list(options.items()), rng.randint(0, len(options))))

    items = [
        {"id": key, **some({"n": rng.randrange(2), "more": some({"note": ""})})}
        for key in rng.sample(KEYS, rng.randrange(7))
    ]
    tags = rng.sample(KEYS, rng.randrange(7))
    data = {"box": {"item": items}, "tag": tags, "lamp": some({"watts": 1}), "word": rng.choice(KEYS)}
    return from_json(SCHEMA, ROOT, some(data))


def test_a_packed_diff_turns_one_tree_into_the_other():
    rng = random.Random(1)
    for _ in range(500):
        before, after = random_tree(rng), random_tree(rng)
        patched = patch(ROOT, before, unpack(pack(diff(ROOT, before, after))))
        assert plain(patched) == plain(after)
        assert diff(ROOT, patched, after) == []


def test_diffs_of_a_long_ordered_list_replay_in_both_directions():
    rng = random.Random(2)
    before = from_json(SCHEMA, ROOT, {"tag": [str(n) for n in range(3 * PAGE)]})
    for _ in range(60):
        how = ["", "", "nc:operation='remove'", "nc:operation='remove'", "y:insert='first'"]
        after = edited(
            "".join(f"<tag {rng.choice(how)}>{rng.randrange(5 * PAGE)}</tag>" for _ in range(3)), before
        )
        for old, new in (before, after), (after, before):
            assert plain(patch(ROOT, old, unpack(pack(diff(ROOT, old, new))))) == plain(new)
        before = after


def test_routed_changes_turn_each_old_slice_into_the_new_one():
    regions = [(owner, r.resolved(SCHEMA)) for owner, text in OWNED.items() for r in parse_regions(text, {})]
    rng, slices = random.Random(3), Slices(SCHEMA, regions)
    for _ in range(400):
        before, after = random_tree(rng), random_tree(rng)
        shares = slices.route(diff(ROOT, before, after))
        for owner in OWNED:
            patched = patch(ROOT, slices.clip(before, owner), shares.get(owner, []))
            assert plain(patched) == plain(slices.clip(after, owner))


@pytest.mark.parametrize("region", [Region(), *parse_regions("/m:word", {"m": "urn:m"})])
def test_an_owner_is_routed_what_it_is_clipped(region):
    slices, tree = Slices(SCHEMA, [("one", region)]), edited("<word>a</word>")
    changes = diff(ROOT, edited(""), tree)
    assert (plain(slices.clip(tree, "one")), slices.route(changes)) == ({"word": "a"}, {"one": changes})
