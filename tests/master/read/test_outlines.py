"""The short cut for filters that only name nodes, against the general way."""

import pytest

from backplane.netconf.filters import XPathFilter
from backplane.yang.compiler.modules import compile_schema
from backplane.yang.data.state import laid_over
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.schema.sources import Model
from backplane.yang.xpath.place import Budget
from backplane.yang.xpath.syntax import parse_xpath
from master.read.presentation import Defaults, Query, needed_for, present

MODEL = """module m { namespace "urn:m"; prefix m; container top { list port { key name;
  leaf name { type string; } leaf mtu { type uint16; default 1500; } leaf-list tag { type uint8; }
  container stats { config false; leaf in { type uint8; } leaf out { type uint8; } }
  list queue { key id; leaf id { type uint8; } leaf drops { config false; type uint8; } } } } }"""
PORTS = [
    {"name": "z", "tag": [2, 1], "stats": {"in": 1, "out": 2}, "queue": [{"id": 2, "drops": 3}, {"id": 1}]},
    {"name": "a", "mtu": 9, "stats": {"out": 4}, "queue": [{"id": 1}]},
    {"name": "m"},
]


@pytest.fixture(scope="module")
def schema():
    return compile_schema({"m": Model("m", "", MODEL, implemented=True)})


@pytest.mark.parametrize("defaults", [Defaults.EXPLICIT, Defaults.ALL, Defaults.TAGGED])
@pytest.mark.parametrize(
    "ends",
    ["stats/in", "stats/out stats/in name", "stats/in stats", "queue/drops tag", "queue", "name", "mtu"],
)
def test_it_gives_what_the_general_way_does(schema, monkeypatch, ends, defaults):
    tree = from_json(schema, schema.root, {"top": {"port": PORTS}})
    wanted = XPathFilter(parse_xpath("|".join(f"/top/port/{end}" for end in ends.split()), {}))
    query = Query(wanted, state=True, defaults=defaults)

    def shown():
        return write_xml(schema, schema.root, present(schema, (), tree, query, None, Budget(60)))

    assert wanted.outline(schema)
    quickly = shown()
    monkeypatch.setattr(XPathFilter, "outline", lambda *_: None)
    assert quickly == shown() != ""


@pytest.mark.parametrize("path", ["/top/port[name='a']/tag", "//tag", "/top/*/tag", "/top/port/tag/.."])
def test_other_filters_go_the_general_way(schema, path):
    assert XPathFilter(parse_xpath(path, {})).outline(schema) is None


@pytest.mark.parametrize("ends", ["stats/in", "stats/in mtu", "stats tag", "queue/drops", "name"])
def test_state_needs_to_be_laid_only_over_what_the_filter_names(schema, ends):
    configured = [{"name": "m", "mtu": 9, "tag": [1], "queue": [{"id": 1}, {"id": 2}]}, {"name": "a"}]
    given = [{"name": name, "stats": {"in": 1}, "queue": [{"id": 2, "drops": 3}]} for name in "zam"]
    config, state = (from_json(schema, schema.root, {"top": {"port": one}}) for one in (configured, given))
    query = Query(XPathFilter(parse_xpath("|".join(f"/top/port/{end}" for end in ends.split()), {})), True)

    def shown(needed):
        tree = laid_over(schema.root, config, state, wins=True, needed=needed)
        return write_xml(schema, schema.root, present(schema, (), tree, query, None, Budget(60)))

    assert (needed := needed_for(schema, config, query, None))
    assert shown(needed) == shown(None)
