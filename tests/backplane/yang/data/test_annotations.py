import random

import pytest
from lxml import etree

from backplane.errors import RpcError
from backplane.storage.store import decode_record, merged
from backplane.yang.data.changes import inverse, patch, whole_diff
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.json_codec import JsonEdit, from_json, to_json
from backplane.yang.encoding.listing import listing
from backplane.yang.encoding.packing import pack, unpack
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.sources import find_models
from tests.backplane.yang.bench import MAIN, compiled, edited, module, plain

NOTES = """import ietf-yang-metadata { prefix md; } identity colour; identity red { base colour; }
    md:annotation why { type string; } md:annotation rank { type uint8; }
    md:annotation paint { type identityref { base colour; } }"""
SCHEMA = compiled(module("m", MAIN), module("n", NOTES), *find_models(["ietf-yang-metadata"]).values())
ROOT = SCHEMA.root


def edit(xml, tree=EMPTY):
    return edited(xml.replace(" @", ' xmlns:n="urn:n" n:'), tree, schema=SCHEMA)


def shown(tree):
    return to_json(SCHEMA, ROOT, tree)


TREE = edit("""<word @why="w">a</word><tag>x</tag><tag @rank="02">y=z</tag>
    <box @paint="n:red"><item @why="i"><id>1</id><n @rank="1">5</n></item></box>""")


def test_annotations_come_back_in_both_encodings():
    item = {"@": {"n:why": "i"}, "id": "1", "n": 5, "@n": {"n:rank": 1}}
    assert shown(TREE) == {
        "m:word": "a",
        "@m:word": {"n:why": "w"},
        "m:tag": ["x", "y=z"],
        "@m:tag": [None, {"n:rank": 2}],
        "m:box": {"@": {"n:paint": "n:red"}, "item": [item]},
    }
    xml = etree.fromstring(f"<data>{write_xml(SCHEMA, ROOT, TREE)}</data>")
    copies = read_xml(SCHEMA, ROOT, xml), from_json(SCHEMA, ROOT, shown(TREE))
    for copy in (*copies, JsonEdit((shown(TREE), None)).applied(SCHEMA, EMPTY)):
        assert whole_diff(ROOT, TREE, copy) == []


def test_a_merge_adds_a_replace_sets_and_a_delete_takes_them_away():
    assert shown(edit('<word @rank="1">b</word>', TREE))["@m:word"] == {"n:why": "w", "n:rank": 1}
    assert shown(edit("<box><item><id>1</id><n>6</n></item></box>", TREE))["m:box"]["item"][0]["@n"]
    assert "@m:word" not in shown(edit('<word nc:operation="replace">a</word>', TREE))
    assert "@m:word" not in shown(edit("<word>a</word>", edit('<word nc:operation="delete"/>', TREE)))


@pytest.mark.parametrize(
    ("given", "tag"), [('rank="300"', "bad-attribute"), ('who="x"', "unknown-attribute")]
)
def test_a_wrong_annotation_is_refused(given, tag):
    with pytest.raises(RpcError) as refusal:
        edit(f"<word @{given}>a</word>")
    assert refusal.value.tag == tag


def test_a_diff_lists_an_annotation():
    changes = whole_diff(ROOT, TREE, edit('<word @why="v">a</word>', TREE))
    assert listing(ROOT, changes).lines == [("/word/@n:why", "w", "v")]


def test_packed_changes_and_their_inverses_carry_them_unless_for_a_card():
    chance, tree = random.Random(1), EMPTY

    def marks():
        operation = chance.choice(["", "", ' nc:operation="replace"', ' nc:operation="remove"'])
        return operation + chance.choice(["", f' @rank="{chance.randrange(3)}"', ' @why="y"'])

    for _ in range(300):
        more = f"<more{marks()}><note{marks()}>t</note></more>"
        entry = f"<item{marks()}><id>{chance.randrange(2)}</id>{more}</item>"
        parts = [
            f"<box{marks()}>{entry}</box>",
            f"<tag{marks()}>{chance.randrange(2)}</tag>",
            f"<lamp{marks()}/>",
        ]
        before, tree = tree, edit(chance.choice([*parts, f"<b{marks()}>1</b>", f"<c{marks()}>1</c>"]), tree)
        changes = whole_diff(ROOT, before, tree)
        assert shown(patch(ROOT, before, unpack(pack(changes)))) == shown(tree)
        assert shown(patch(ROOT, tree, unpack(pack(inverse(ROOT, before, tree, changes))))) == shown(before)
        assert b"n:" not in pack(changes, annotated=False)


def test_a_snapshot_keeps_them():
    record = b'{"changes":%b,"facts":{}}' % pack(whole_diff(ROOT, EMPTY, TREE))
    assert plain(patch(ROOT, EMPTY, decode_record(merged([record]))[0]), SCHEMA) == plain(TREE, SCHEMA)
