import random

import pytest
from lxml import etree

from backplane.errors import RpcError
from backplane.netconf.parsing import parse_xml
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding import xml_folding
from backplane.yang.encoding.xml_folding import FoldingEdit
from backplane.yang.encoding.xml_reader import XmlEdit
from tests.backplane.yang.bench import config, plain, schema_of

SCHEMA = schema_of("""
identity animal; identity cat { base animal; }
grouping guests {
  list guest { key name; leaf name { type string; } leaf kind { type identityref { base animal; } } }
}
container park { uses guests; }
container zoo {
  leaf open { type boolean; }
  list pen {
    key id; ordered-by user;
    leaf id { type string; } leaf sign { type string; } anydata notes;
    leaf-list keeper { type string; }
    uses guests;
  }
}""")


@pytest.fixture(autouse=True)
def small_folds(monkeypatch):
    monkeypatch.setattr(xml_folding, "FEWEST_ELEMENTS", 5)
    monkeypatch.setattr(xml_folding, "ENTRIES_IN_A_FOLD", 3)


def zoo(seed):
    """Keys come anywhere, and a prefix is declared above, on the spot, or both."""
    chance = random.Random(seed)

    def guest(n):
        kind = chance.choice([">cat", ">up:cat", " xmlns:own='urn:m'>own:cat"])
        return f"<guest><name>{n}</name><kind{kind}</kind></guest>"

    def pen(n):
        parts = [guest(n) for n in range(chance.randrange(9))] + [f"<keeper>{n}</keeper>" for n in range(5)]
        for leaf in (
            f"<id>{n}</id>",
            "<sign> a&#13;\n&lt;é </sign>",
            "<notes><up:x a='1'>up:y</up:x></notes>",
        ):
            parts.insert(chance.randint(0, len(parts)), leaf)
        how = chance.choice(
            ["", "", " nc:operation='replace'", " y:insert='first'", " nc:operation='remove'"]
        )
        return f"<pen{how}>{' '.join(parts)}</pen>\n"

    pens = [pen(n) for n in range(20)]
    pens.insert(chance.randint(0, 20), "<open>true</open>")
    return f"<zoo xmlns:up='urn:m'>{''.join(pens)}</zoo>"


@pytest.mark.parametrize("seed", range(5))
def test_a_folded_edit_has_shrunk_and_does_the_same_each_time_that_it_is_made(seed):
    whole, folded = XmlEdit(config(zoo(seed))), FoldingEdit(config(zoo(seed)), Operation.MERGE)
    for start in (EMPTY, XmlEdit(config(zoo(seed + 1))).applied(SCHEMA, EMPTY), EMPTY):
        expected = whole.applied(SCHEMA, start)
        assert plain(folded.applied(SCHEMA, start), SCHEMA) == plain(expected, SCHEMA)
        assert [*folded.written(SCHEMA, expected)] == [*whole.written(SCHEMA, expected)]
    assert len([*folded.root.iter()]) < len([*whole.root.iter()]) / 2


def test_an_entry_that_was_folded_can_fail_when_the_edit_is_made_again():
    pens = "".join(f"<pen nc:operation='create'><id>{n}</id></pen>" for n in range(10))
    edit = FoldingEdit(config(f"<zoo>{pens}</zoo>"), Operation.MERGE)
    with pytest.raises(RpcError) as refusal:
        edit.applied(SCHEMA, edit.applied(SCHEMA, EMPTY))
    assert (refusal.value.tag, str(refusal.value.path)) == ("data-exists", "/zoo/pen[id='0']")


def test_a_client_cannot_send_a_fold():
    edit = FoldingEdit(config(zoo(0)), Operation.MERGE)
    edit.applied(SCHEMA, EMPTY)
    sent = etree.tostring(edit.root)
    assert b"<?folded" in sent and b"<?folded" not in etree.tostring(parse_xml(sent))


def test_a_list_that_is_folded_in_one_piece_keeps_the_prefixes_that_are_declared_above_it():
    guests = "".join(f"<guest><name>é{n}</name><kind>up:cat</kind></guest>" for n in range(20))
    given = f"<zoo xmlns:up='urn:m'><pen><id>1</id></pen></zoo><park xmlns:up='urn:m'>{guests}</park>"
    expected, edit = XmlEdit(config(given)).applied(SCHEMA, EMPTY), FoldingEdit(config(given))
    for _ in range(2):
        assert plain(edit.applied(SCHEMA, EMPTY), SCHEMA) == plain(expected, SCHEMA)
        assert len(edit.root[1]) == 1


def test_an_edit_that_has_been_folded_does_not_pass_for_a_small_one():
    """It would be made again on the event loop, and be taken to name only the one leaf that it changed."""
    guests = "".join(f"<guest><name>{n}</name><kind>cat</kind></guest>" for n in range(20))
    edit, guest = (
        FoldingEdit(config(f"<park>{guests}</park>")),
        SCHEMA.root.children["m:park"].children["m:guest"],
    )
    edit.applied(SCHEMA, EMPTY)
    assert not edit.is_tiny()
    assert not edit.names_only((guest.parent.step, guest.entry_step(("1",)), guest.children["m:kind"].step))
