"""What a validation reads: enough for commits to overlap safely, and no more in a larger tree."""

import random
from functools import cache

import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import patch
from backplane.yang.data.tree import EMPTY
from backplane.yang.validation.full_check import validate_tree
from tests.backplane.yang.bench import edited, schema_of
from tests.backplane.yang.validation.test_oracle import (
    BEYOND_LIBYANG,
    MODELS,
    attempt,
    built,
    contents,
    incrementally,
    model,
    random_edit,
)
from tests.harness.effort import examples


def overlap(name, seed, rounds):
    rng, schema, tree, together = random.Random(seed), model(name), EMPTY, 0
    index = built(schema, tree)
    for _ in range(rounds):
        results = [incrementally(schema, index, tree, random_edit(rng, schema, tree)) for _ in range(8)]
        valid = [result for result in results if not isinstance(result, RpcError) and result.changes]
        admitted = []
        for result in valid:
            if not any(result.footprint.conflicts(other.footprint) for other in admitted):
                admitted.append(result)
        together += len(admitted) > 1
        rng.shuffle(admitted)
        for result in admitted:
            tree = patch(schema.root, tree, result.changes)
            index.update(result.index_update)
            assert attempt(validate_tree, schema, tree) is None, [r.changes for r in admitted]
            assert contents(index) == contents(built(schema, tree)), [r.changes for r in admitted]
    assert together > rounds // 10


@pytest.mark.parametrize("name", MODELS | BEYOND_LIBYANG)
def test_changes_that_do_not_conflict_are_valid_together(name):
    overlap(name, 3, examples(25, 50))


SCHEMA = schema_of("""
container ports { list port { key name; unique address;
  leaf name { type string; } leaf address { type string; } leaf label { type string; }
  list unit { key id; leaf id { type uint8; } }
  leaf kind { type string; default eth; }
  leaf mtu { type uint16; default 1500; must ". >= 68"; }
  leaf speed { when "../kind = 'eth'"; type uint16; } } }
container links { list link { key name;
  leaf name { type string; }
  leaf port { type leafref { path "/ports/port/name"; } }
  leaf label { type leafref { path "/ports/port/label"; } }
  leaf unit { type leafref { path "/ports/port[name = current()/../port]/unit/id"; } }
  leaf size { type uint16; must ". <= /ports/port[name = current()/../port]/mtu"; }
  leaf burst { type uint16; must ". <= deref(../port)/../mtu"; }
  leaf duplex { when "/ports/port[name = current()/../port]/kind = 'eth'"; type string; } } }""")
REMOVE = " nc:operation='remove'"


def port(name, inner="", attribute=""):
    return f"<ports><port{attribute}><name>{name}</name>{inner}</port></ports>"


def link(name, inner="", attribute=""):
    return f"<links><link{attribute}><name>{name}</name>{inner}</link></links>"


@cache
def chassis(size):
    ports = "<port><name>{0}</name><address>a{0}</address><label>l{0}</label><speed>1</speed>"
    ports += "<unit><id>0</id></unit></port>"
    links = "<link><name>{0}</name><port>{0}</port><label>l{0}</label><unit>0</unit>"
    links += "<size>99</size><burst>99</burst><duplex>full</duplex></link>"
    ports, links = ("".join(map(entry.format, range(size))) for entry in (ports, links))
    tree = edited(f"<ports>{ports}</ports><links>{links}</links>", schema=SCHEMA)
    return tree, built(SCHEMA, tree)


def footprint(xml, size=10):
    tree, index = chassis(size)
    result = incrementally(SCHEMA, index, tree, edited(xml, tree, schema=SCHEMA))
    assert not isinstance(result, RpcError), result
    return result.footprint


EDITS = {
    "a leaf that musts read": port(3, "<mtu>9000</mtu>"),
    "a unique leaf": port(3, "<address>new</address>"),
    "a leaf that whens read": port(3, "<kind>loop</kind>"),
    "a leafref to a key": link(3, "<port>4</port>"),
    "a leafref to another leaf": link(3, "<label>l4</label>"),
    "a new target": port("new", "<address>new</address><label>new</label>"),
    "a new referrer": link("new", "<port>3</port><label>l3</label><size>70</size>"),
    "a referrer removed": link(3, attribute=REMOVE),
    "a target removed": port(3, attribute=REMOVE) + link(3, attribute=REMOVE),
    "a target renamed": port(3, "<label>new</label>") + link(3, "<label>new</label>"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_change_reads_as_much_among_a_thousand_entries_as_among_ten(edit):
    assert 0 < len(footprint(EDITS[edit], 1000).reads) == len(footprint(EDITS[edit], 10).reads)


@pytest.mark.parametrize(
    ("first", "second", "conflict"),
    [
        (port(3, "<mtu>9000</mtu>"), port(4, "<mtu>9000</mtu>"), False),
        (port("x", "<address>x</address>"), port("y", "<address>y</address>"), False),
        (link("x", "<port>3</port>"), link("y", "<port>3</port>"), False),
        (port("x", "<address>x</address>"), port("y", "<address>x</address>"), True),
        (port(3, "<mtu>100</mtu>"), link(3, "<size>200</size>"), True),
        (EDITS["a target removed"], link("x", "<port>3</port>"), True),
        (EDITS["a target renamed"], link("x", "<label>l3</label>"), True),
    ],
)
def test_changes_conflict_only_where_a_constraint_joins_them(first, second, conflict):
    assert footprint(first).conflicts(footprint(second)) == conflict


def test_a_change_that_removes_nothing_reads_no_instance_identifier():
    schema = schema_of(
        "leaf v { type int8; } list l { key k; leaf k { type int16; } leaf to { type instance-identifier; } }"
    )

    def reads(size):
        entries = "".join(f"<l><k>{n}</k><to xmlns:m='urn:m'>/m:v</to></l>" for n in range(size))
        tree = edited(f"<v>1</v>{entries}", schema=schema)
        return incrementally(
            schema, built(schema, tree), tree, edited("<v>2</v>", tree, schema=schema)
        ).footprint.reads

    assert reads(1000) == reads(10)
