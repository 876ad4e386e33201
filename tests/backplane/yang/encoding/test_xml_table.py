"""A list of like entries is read as it is entry by entry, whatever is wrong with one of them."""

import pytest

from backplane.errors import RpcError
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding import xml_folding
from backplane.yang.encoding.salvage import salvage_xml
from backplane.yang.encoding.xml_reader import XmlEdit
from backplane.yang.encoding.xml_writer import write_xml
from tests.backplane.yang.bench import compiled, config, module

SCHEMA = compiled(
    module(
        "m",
        """identity animal; identity cat { base animal; } identity dog { base animal; }
        container top { leaf other { type string; } list row { key "id part";
          leaf id { type uint16; } leaf part { type string; } leaf pet { type identityref { base animal; } }
          leaf flag { type empty; } container lamp { presence on; } container none { leaf a { type string; } }
          container stats { config false; leaf in { type uint8 { range "0..9 | 20..200"; } } } } }""",
    ),
    module("x", "import m { prefix m; } augment /m:top/m:row { leaf part { type string; } }"),
)
ROW = (
    "<row>\n <stats><in>{count}</in></stats> <none/><id>{n}</id><part>é{n}</part><flag/><lamp/>"
    "<pet xmlns:p='urn:m'>p:{pet}</pet><part xmlns='urn:x'> {n}</part></row>\n"
)


def rows(odd=None, old="", new=""):
    each = [ROW.format(n=n, count=20 + n, pet=("cat", "dog")[n % 2]) for n in range(150)]
    if odd is not None:
        assert old in each[odd]
        each[odd] = each[odd].replace(old, new, 1)
    return config(f"<top>{''.join(each)}</top>")


def both_ways(monkeypatch, data):
    def read():
        tree, misfits = salvage_xml(SCHEMA, data)
        return write_xml(SCHEMA, SCHEMA.root, tree), list(tree.members["m:top"].members["m:row"]), misfits

    quickly = read()
    monkeypatch.setattr(XmlEdit, "table", lambda *_: None)
    return quickly, read()


def test_like_entries_are_read_as_a_table(monkeypatch):
    data = rows()
    assert XmlEdit(data).table(SCHEMA.root.children["m:top"], data[0], True)
    quickly, slowly = both_ways(monkeypatch, data)
    assert quickly == slowly
    assert (len(quickly[1]), quickly[2]) == (150, [])


@pytest.mark.parametrize("odd", [0, 128, 149])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<in>", "<in>0"),
        ("<in>", "<in>9"),
        ("<in>", "<in>-"),
        ("<in>", "<in>1 "),
        ("<in>", "<in>15</in><in>"),
        ("<in>", "<in><deep/>"),
        ("<part>", "<part>&amp;&#13;"),
        ("<id>", "<id colour='red'>"),
        ("<flag/>", ""),
        ("<flag/>", "<flag>x</flag>"),
        ("<flag/>", "<strange/>"),
        ("<none/>", "text"),
        ("'urn:m'", "'urn:x'"),
        ("<row>", "<row xmlns='urn:x'>"),
        ("<row>", "<other>a</other><row>"),
        ("</row>", "</row><other>a</other>"),
        ("</row>", "</row>text"),
        ("</row>", "</row>" + ROW.format(n=7, count=1, pet="cat")),
        ("</row>", "</row>" + ROW.format(n=999, count=15, pet="cat")),
        ("</row>", "</row><strange>" + ROW.format(n=999, count=1, pet="cat") + "</strange>"),
    ],
)
def test_an_odd_entry_gives_the_same_tree_and_misfits(monkeypatch, odd, old, new):
    quickly, slowly = both_ways(monkeypatch, rows(odd, old, new))
    assert quickly == slowly


def item(n, inside="", how=""):
    return f"<row{how}><id>{n}</id><part>p</part>{inside}</row>"


@pytest.mark.parametrize("is_folded", [False, True])
@pytest.mark.parametrize("default", ["merge", "replace", "none"])
@pytest.mark.parametrize(
    "odd",
    [
        "",
        "text",
        "<other>new</other>",
        item(3, "<none><a>again</a></none><flag/>"),
        item(99, "<none><a>&lt;</a></none><flag/>"),
        item(99, "<stats><in>1</in></stats>"),
        item(70000, "<none><a>x</a></none><flag/>"),
        item(1, how=" nc:operation='delete'"),
    ],
)
def test_an_edit_of_like_entries_does_what_it_would_entry_by_entry(monkeypatch, is_folded, default, odd):
    stored = "".join(item(n, "<pet>cat</pet><none><a>old</a></none>") for n in range(40, -1, -1))
    start = XmlEdit(config(f"<top><other>old</other>{stored}</top>")).applied(SCHEMA, EMPTY)
    given = [item(n, f"<none><a>{n}</a></none><flag/>") for n in range(2, 60)]
    given.insert(45, odd)
    monkeypatch.setattr(xml_folding, "FEWEST_ELEMENTS", 5 if is_folded else 5000)
    monkeypatch.setattr(xml_folding, "ENTRIES_IN_A_FOLD", 10)

    def outcomes(make):
        edit = make(config(f"<top> {' '.join(given)}</top>"), Operation(default))
        for tree in (start, EMPTY):
            try:
                yield write_xml(SCHEMA, SCHEMA.root, edit.applied(SCHEMA, tree))
            except RpcError as error:
                yield error.tag, str(error)

    quickly = list(outcomes(xml_folding.FoldingEdit))
    monkeypatch.setattr(XmlEdit, "table", lambda *_: None)
    assert quickly == list(outcomes(XmlEdit))


def test_like_entries_with_state_are_no_edit():
    with pytest.raises(RpcError, match="state, not configuration"):
        XmlEdit(rows()).applied(SCHEMA, EMPTY)
