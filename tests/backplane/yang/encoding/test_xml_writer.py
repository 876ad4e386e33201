"""Entries are written the same in a long list as alone."""

import pytest

from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.encoding.xml_writer import stream_xml, write_xml
from tests.backplane.yang.bench import compiled, config, edited, module, plain

SCHEMA = compiled(
    module(
        "m",
        """identity animal; identity cat { base animal; } identity dog { base animal; }
        list row { key id;
          leaf text { type string; } leaf id { type uint16; } leaf pet { type identityref { base animal; } }
          leaf-list tag { type uint16; }
          container more { leaf note { type string; } leaf size { type uint8; } } }""",
    ),
    module("x", "import m { prefix m; } augment /m:row { leaf text { type string; } }"),
)
CONTENTS = {
    "plain": lambda n: f"<text>row {n}</text>",
    "special": lambda n: f"<text>{('é', '&lt;', '&amp;', ']]&gt;', '&#13;', '', '%s{}')[n % 7]}</text>",
    "one special": lambda n: f"<text>{'&lt;' * (n == 77)}</text>",
    "identities": lambda n: f"<pet>{('cat', 'dog')[n % 2]}</pet>",
    "augmented": lambda n: f"<text xmlns='urn:x'>&amp;{n}</text><text>own</text>",
    "unlike": lambda n: ("<text>a</text><pet>cat</pet>", "<pet>dog</pet><text>b</text>", "")[n // 5 % 3],
    "containers": lambda n: f"<more><note>{'&lt;' * (n % 2)}{n}</note></more><text>a</text>",
    "unlike containers": lambda n: f"<more>{'<note>x</note>' if n % 9 else '<size>1</size>'}</more>",
    "nested": lambda n: "<more><note>x</note></more>" + "".join(f"<tag>{t}</tag>" for t in range(n % 131)),
}


def written(tree):
    return write_xml(SCHEMA, SCHEMA.root, tree)


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("count", [5, 140])
def test_a_list_is_its_entries_one_after_another_and_reads_back(kind, count):
    rows = "".join(f"<row>{CONTENTS[kind](n)}<id>{n}</id></row>" for n in range(count))
    tree = edited(rows, EMPTY, schema=SCHEMA)
    alone = [written(Node({"m:row": Entries({key: row})})) for key, row in tree.members["m:row"].items()]
    assert written(tree) == "".join(alone)
    assert all(text.startswith('<row xmlns="urn:m"><id>') for text in alone)
    assert plain(read_xml(SCHEMA, SCHEMA.root, config(written(tree))), SCHEMA) == plain(tree, SCHEMA)


def test_a_long_list_is_streamed_a_page_at_a_time():
    tree = edited("".join(f"<row><id>{n}</id></row>" for n in range(300)), schema=SCHEMA)
    assert [piece.count("<row") for piece in stream_xml(SCHEMA, SCHEMA.root, tree)] == [128, 128, 44]
