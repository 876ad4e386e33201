"""A list of like entries is read as it is entry by entry, whatever is wrong with one of them."""

import pytest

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
    assert XmlEdit(data).table(SCHEMA.root.children["m:top"], data[0])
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
