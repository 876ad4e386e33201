"""Each constraint by example, with the errors of RFC 7950 sections 8.3 and 15."""

import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.validation.full_check import validate_tree
from backplane.yang.validation.incremental import validate_changes
from backplane.yang.validation.index import Index
from tests.backplane.yang.bench import edited, plain, schema_of

SCHEMA = schema_of("""
grouping extra { leaf used { type string; } }
list port { key name; unique "ip/address ip/vrf";
  leaf name { type string; }
  leaf mtu { type uint16; default 1500;
    must ". >= 68" { error-message "IPv4 needs 68 bytes"; error-app-tag mtu-too-small; } }
  container ip { leaf address { type string; } leaf vrf { type string; default main; } } }
container link {
  leaf port { type leafref { path "/port/name"; } }
  leaf size { type uint16; must ". <= deref(../port)/../mtu"; }
  leaf loose { type leafref { path "/port/name"; require-instance false; } }
  leaf either { type union { type leafref { path "/port/name"; } type enumeration { enum none; } } }
  leaf pointer { type instance-identifier; } }
leaf mode { type string; }
leaf first { when "../mode = 'on'"; type string; }
leaf second { when "../first"; type string; }
leaf fallback { when "not(../second) or ../mode = 'on'"; type string; }
uses extra { when "mode = 'on'"; }
augment /link { when "../mode = 'on'"; leaf added { type string; } }
choice how { case one { when "mode = 'on'"; leaf cased { type string; } } }
leaf need { when "../mode = 'strict'"; type string; mandatory true; }
container pool { presence p;
  leaf-list server { type string; min-elements 1; max-elements 2; }
  choice transport { mandatory true; leaf tcp { type empty; } leaf udp { type empty; } } }
leaf-list colour { type string; default red; default blue; }
leaf paint { type leafref { path "/colour"; } }
""")
A = "<port><name>a</name><ip><address>1</address></ip></port>"
NO_A = "<port nc:operation='delete'><name>a</name></port>"
POOL = "<pool><server>1</server><tcp/></pool>"
POINTER = "<link><pointer xmlns:m='urn:m'>/m:port[m:name='a']/m:mtu</pointer></link>"
MUST, DANGLING = ("operation-failed", "must-violation"), ("data-missing", "instance-required")


def commit(start, edit):
    before = edited(start, schema=SCHEMA)
    validate_tree(SCHEMA, before)
    after = edited(edit, before, schema=SCHEMA)
    return validate_changes(SCHEMA, Index(), before, after, diff(SCHEMA.root, before, after))


def refusals(start, edit):
    with pytest.raises(RpcError) as incremental:
        commit(start, edit)
    with pytest.raises(RpcError) as full:
        validate_tree(SCHEMA, edited(edit, edited(start, schema=SCHEMA), schema=SCHEMA))
    return incremental.value, full.value


@pytest.mark.parametrize(
    ("start", "edit", "tags", "path"),
    [
        (A, "<link><port>a</port><size>1501</size></link>", MUST, "/link/size"),
        (
            A + "<link><port>a</port><size>99</size></link>",
            "<port><name>a</name><mtu>98</mtu></port>",
            MUST,
            "/link/size",
        ),
        (A, "<link><port>b</port></link>", DANGLING, "/link/port"),
        (A + "<link><port>a</port></link>", NO_A, DANGLING, "/link/port"),
        (A + "<link><either>a</either></link>", NO_A, DANGLING, "/link/either"),
        ("", POINTER, DANGLING, "/link/pointer"),
        (A + POINTER, NO_A, DANGLING, "/link/pointer"),
        ("<paint>red</paint>", "<colour>green</colour>", DANGLING, "/paint"),
        ("", "<first>x</first>", ("unknown-element", None), "/first"),
        ("", "<link><added>x</added></link>", ("unknown-element", None), "/link/added"),
        ("", "<mode>strict</mode>", ("missing-element", None), "/need"),
        ("", "<pool><tcp/></pool>", ("operation-failed", "too-few-elements"), "/pool/server"),
        (
            POOL,
            "<pool><server>2</server><server>3</server></pool>",
            ("operation-failed", "too-many-elements"),
            "/pool/server",
        ),
        (POOL, "<pool><tcp nc:operation='delete'/></pool>", ("data-missing", "missing-choice"), "/pool"),
    ],
)
def test_a_refusal_has_the_tag_app_tag_and_path_of_its_constraint(start, edit, tags, path):
    for error in refusals(start, edit):
        assert (error.tag, error.app_tag, str(error.path)) == (*tags, path)


def test_a_must_gives_the_models_own_message_and_app_tag():
    for error in refusals(A, "<port><name>a</name><mtu>67</mtu></port>"):
        assert (error.tag, error.app_tag) == ("operation-failed", "mtu-too-small")
        assert (error.message, str(error.path)) == ("IPv4 needs 68 bytes", "/port[name='a']/mtu")


def test_unique_counts_defaults_and_names_each_leaf():
    for error in refusals(A, "<port><name>b</name><ip><address>1</address><vrf>main</vrf></ip></port>"):
        assert (error.tag, error.app_tag) == ("operation-failed", "data-not-unique")
        assert [(name, str(path)) for name, path in error.info] == [
            ("{urn:ietf:params:xml:ns:yang:1}non-unique", f"/port[name='b']/ip/{leaf}")
            for leaf in ("address", "vrf")
        ]


@pytest.mark.parametrize(
    ("start", "edit"),
    [
        ("", "<link><loose>b</loose><either>none</either></link>"),
        (A, "<port><name>b</name></port><port><name>c</name></port>"),
        (A, NO_A + "<port><name>b</name><ip><address>1</address></ip></port>"),
        ("<colour>green</colour>", "<colour nc:operation='delete'>green</colour><paint>blue</paint>"),
    ],
)
def test_what_only_looks_like_a_violation_is_accepted_unaltered(start, edit):
    expected = edited(edit, edited(start, schema=SCHEMA), schema=SCHEMA)
    assert plain(commit(start, edit).tree, SCHEMA) == plain(expected, SCHEMA)


def test_nodes_whose_when_turns_false_are_removed_in_a_chain():
    start = "<mode>on</mode><first>x</first><second>x</second><used>x</used><cased>x</cased>"
    result = commit(start + "<link><added>x</added></link>", "<mode>off</mode>")
    assert plain(result.tree, SCHEMA) == {"mode": "off"}
    removed = {change.path.name for change in result.changes if change.after is None}
    assert removed == {"first", "second", "used", "cased", "added"}


def test_a_node_stays_if_its_when_holds_once_the_removals_are_done():
    start = "<mode>on</mode><first>x</first><second>x</second><fallback>x</fallback>"
    assert plain(commit(start, "<mode>off</mode>").tree, SCHEMA) == {"mode": "off", "fallback": "x"}
