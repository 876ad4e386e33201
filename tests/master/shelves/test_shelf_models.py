"""The models at and around a mount point, and the edits that are worked out from them."""

import json

import pytest

from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import Source
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.json_codec import to_json
from backplane.yang.encoding.xml_reader import XmlEdit, read_xml
from master.cards.shelves import Shelf
from master.shelves.edits import ShelfEdit
from master.shelves.mounting import compile_sources
from tests.harness import Refusal
from tests.harness.shelves import on, texts
from tests.harness.wire import NETCONF

NC = 'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0"'


def module(name, body):
    return Source(name, "", True, text=f'module {name} {{ namespace "urn:{name}"; prefix {name}; {body} }}')


def test_a_broken_or_missing_module_is_left_out_with_those_that_need_it():
    schema = compile_sources(
        [
            module("good", "leaf a { type string; }"),
            module("broken", "leaf b { type nonsense; }"),
            module("cut", "leaf {"),
            module("needy", "import broken { prefix b; } leaf c { type string; }"),
            Source("withheld", "", True),
            module("hopeful", "import withheld { prefix w; } leaf d { type string; }"),
        ]
    )
    assert [name for name in schema.root.children if not name.startswith("ietf-")] == ["good:a"]
    reasons = schema.derived["left-out"]
    assert [reason.partition(":")[0] for reason in reasons] == [
        "broken",
        "cut",
        "needy",
        "withheld",
        "hopeful",
    ]


MODEL = """container c { leaf x { type string; } leaf y { type string; } leaf-list tag { type string; }
    leaf-list step { type string; ordered-by user; } container p { presence on; leaf z { type string; } }
    choice way { leaf left { type empty; } leaf right { type empty; } } }
  list e { key k; leaf k { type uint8; } leaf v { type string; } }"""
EARLIER = (
    '<c xmlns="urn:m"><x>1</x><tag>a</tag><step>1</step><step>2</step><left/></c>'
    '<e xmlns="urn:m"><k>1</k><v>one</v></e>'
)


@pytest.mark.parametrize(
    ("config", "is_precise"),
    [
        ('<c xmlns="urn:m"><x>2</x><y>new</y><tag>b</tag><p><z>1</z></p><right/></c>', True),
        ('<e xmlns="urn:m" nc:operation="create"><k>2</k><v>two</v></e>', True),
        ('<e xmlns="urn:m" nc:operation="delete"><k>01</k></e>', True),
        ('<c xmlns="urn:m"><step nc:operation="delete">1</step></c><e xmlns="urn:m"><k>3</k></e>', False),
    ],
)
def test_the_inverse_and_the_repeat_of_an_edit_can_be_given_twice(config, is_precise):
    schema = compile_sources([module("m", MODEL)])

    def given(tree, text):
        return XmlEdit(parse_own(f"<config {NC}>{text}</config>")).applied(schema, tree)

    def shown(tree):
        return to_json(schema, schema.root, tree)

    earlier = parse_own(f"<data>{EARLIER}</data>")
    edit = ShelfEdit(Shelf("s"), schema, Operation.MERGE, config.replace(" xmlns=", f" {NC} xmlns="))
    before = read_xml(schema, schema.root, earlier)
    after, inverse, repeat = given(before, config), edit.inverse(earlier).config, edit.repeated().config
    assert shown(given(after, inverse)) == shown(given(before, inverse)) == shown(before) != shown(after)
    assert shown(given(before, repeat)) == shown(given(after, repeat)) == shown(after)
    assert ("replace" not in inverse) == is_precise


def test_what_has_no_model_is_named_in_the_status_and_kept_from_a_restricted_user(chassis):
    chassis.master()
    proxy, admin = chassis.sub_agent(), chassis.connect()
    request = {"name": "s", "capabilities": [], "sources": [{"name": "accounts", "implemented": True}]}
    proxy.rpc(f'<mount xmlns="urn:cardcage:card-link:1.0">{json.dumps(request)}</mount>')
    chassis.await_state("s", "in-sync")
    assert "without accounts" in chassis.status("s", "problem")
    admin.rpc(
        '<set-user xmlns="urn:cardcage:yang:chassis"><name>kim</name><password>pw</password></set-user>'
    )
    admin.edit(
        '<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">'
        "<groups><group><name>g</name><user-name>kim</user-name></group></groups>"
        "<rule-list><name>l</name><group>g</group><rule><name>r</name><path>/cardcage-shelves:shelves</path>"
        "<action>permit</action></rule></rule-list></nacm>"
    )
    kim, data = chassis.connect(user="kim", password="pw"), '<users xmlns="urn:accounts"><key>k</key></users>'

    def answer():
        number = proxy.next_unasked().get("message-id")
        proxy.send(f'<rpc-reply xmlns="{NETCONF}" message-id="{number}"><data>{data}</data></rpc-reply>')

    for user, shown in ((admin, ["k"]), (kim, [])):
        user.ask(f"<get><filter>{on('s', '')}</filter></get>")
        answer()
        assert texts(user.reply(), "key") == shown
    kim.ask(f"<edit-config><target><running/></target><config>{on('s', data)}</config></edit-config>")
    answer()
    with pytest.raises(Refusal, match="unknown-namespace"):
        kim.reply()


def test_models_with_mount_points_of_their_own_load(chassis):
    chassis.master("--module", "ietf-network-instance", "--module", "ietf-logical-network-element")
    operator = chassis.connect()
    operator.edit(
        '<network-instances xmlns="urn:ietf:params:xml:ns:yang:ietf-network-instance">'
        "<network-instance><name>red</name><vrf-root/></network-instance></network-instances>"
        '<logical-network-elements xmlns="urn:ietf:params:xml:ns:yang:ietf-logical-network-element">'
        "<logical-network-element><name>blue</name></logical-network-element></logical-network-elements>"
    )
    assert sorted(texts(operator.get_config(), "name")) == ["blue", "red"]


def test_a_card_may_have_a_node_named_shelves_and_mount_points_to_report(chassis):
    (chassis.root / "store.yang").write_text(
        'module store { yang-version 1.1; namespace "urn:store"; prefix shelves;'
        " import ietf-yang-schema-mount { prefix m; }"
        " container shelves { leaf count { type uint8; } container inner { m:mount-point inner; } } }"
    )
    (chassis.root / "store.py").write_text(
        "from subagent import Module\n"
        "store = Module('store', yang=['store.yang', 'ietf-yang-schema-mount'],"
        " owns=['/shelves', '/schema-mounts'], initial={'shelves': {'count': 3}})\n"
        "point = {'module': 'store', 'label': 'inner', 'inline': {}}\n"
        "store.state(lambda: {'schema-mounts': {'mount-point': [point]}})\n"
    )
    chassis.master()
    chassis.card("store", "--load", chassis.root / "store.py")
    operator = chassis.connect()
    assert texts(operator.get("/shelves"), "count") == ["3"]
    assert sorted(texts(operator.get("/schema-mounts"), "label")) == ["inner", "root"]
