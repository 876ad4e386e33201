"""Data that is hidden from a read is hidden in operations, their output, notifications and the page too."""

import json

import pytest
from lxml import etree

from master.access.passwords import sha512_crypt
from tests.harness import Refusal, wait_for
from tests.master.access.test_secrets import page

HISTORY, CHASSIS = (f'xmlns="urn:cardcage:yang:{name}"' for name in ("history", "chassis"))
MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  import ietf-netconf-acm { prefix nacm; }
  import iana-crypt-hash { prefix ch; }
  import cardcage-rules { prefix r; }
  grouping told {
    leaf open { type string; }
    list row { key id; leaf id { type string; } leaf pin { nacm:default-deny-all; type string; } }
  }
  grouping given {
    uses told;
    leaf force { nacm:default-deny-write; type empty; }
    leaf word { type ch:crypt-hash; }
  }
  container top {
    leaf note { type string; }
    leaf pin { nacm:default-deny-all; type string; }
    leaf word { type ch:crypt-hash; }
    list item { key id; ordered-by user; leaf id { type string; } leaf size { type uint8; } }
    action act { input { uses given; } output { uses told; } }
    notification inner { uses told; }
  }
  rpc run { input { uses given; } output { uses told; } }
  rpc forwarded { output { uses told; } }
  augment /r:rules { leaf remark { type string; } }
  notification outer { uses told; }
}"""
MODULE = """from subagent import Module
m = Module("m", yang="m.yang", owns=["/top"], initial={"top": {"word": "$0$initial", "pin": "hush"}})
SECRET = {"open": "marked", "row": [{"id": "1", "pin": "hush"}]}

@m.rpc("run")
def run(given):
    if name := given.get("open"):
        for content in (SECRET, {"open": "last"}):
            m.notify(name, content, **({"at": "/m:top"} if name == "inner" else {}))
    return SECRET | {"open": given.get("word", "shown")}

m.action("act")(lambda path, given: run(given))
"""
ACTION = '<action xmlns="urn:ietf:params:xml:ns:yang:1">{}</action>'.format
CALLS = {
    "rpc": '<run xmlns="urn:m">{}</run>'.format,
    "action": ACTION('<top xmlns="urn:m"><act>{}</act></top>').format,
}


def top(content):
    return f'<top xmlns="urn:m" xmlns:y="urn:ietf:params:xml:ns:yang:1">{content}</top>'


def text(element):
    return etree.tostring(element, encoding="unicode")


def rule(action, match, rights="*"):
    return f"{match}<access-operations>{rights}</access-operations><action>{action}</action>"


@pytest.fixture(scope="module")
def admin(shared_chassis):
    (shared_chassis.root / "m.yang").write_text(MODEL)
    (shared_chassis.root / "card.py").write_text(MODULE)
    shared_chassis.master()
    shared_chassis.card("lc1", "--load", "card.py")
    admin = shared_chassis.connect()
    admin.rpc(f"<set-user {CHASSIS}><name>kim</name><password>pw</password></set-user>")
    return admin


@pytest.fixture
def kim(shared_chassis, admin):
    """Gives a session of kim's, under the given rules and no others."""

    def kim(*rules):
        listed = "".join(f"<rule><name>{n}</name>{one}</rule>" for n, one in enumerate(rules))
        admin.edit(
            '<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm" nc:operation="replace">'
            "<groups><group><name>g</name><user-name>kim</user-name></group></groups>"
            f"<rule-list><name>g</name><group>g</group>{listed}</rule-list></nacm>"
        )
        return shared_chassis.connect(user="kim", password="pw")

    return kim


ALL_OF_M = rule("permit", "<module-name>m</module-name>")
HIDING = (rule("deny", "<path>/top/item[id='hush']</path>", "read"), rule("permit", ""))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_marked_output_is_left_out_unless_a_rule_permits_the_operation(kim, call):
    reply = kim().rpc(call(""))
    assert [reply.findtext(leaf) for leaf in ("{*}open", "{*}row/{*}id", "{*}row/{*}pin")] == [
        "shown",
        "1",
        None,
    ]
    assert "hush" in text(kim(ALL_OF_M).rpc(call("")))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("given", ["<force/>", "<row><id>1</id><pin>1</pin></row>"])
def test_marked_input_needs_a_rule_that_permits_the_operation(kim, call, given):
    with pytest.raises(Refusal, match="access-denied"):
        kim().rpc(call(given))
    assert kim(ALL_OF_M).rpc(call(given)).findtext("{*}open") == "shown"


def test_marked_output_is_left_out_of_every_cards_answer(kim):
    reply = text(kim().rpc('<run xmlns="urn:m" card="*"/>'))
    assert "shown" in reply and "hush" not in reply


def test_a_plain_sub_agents_operation_with_marks_needs_a_rule(shared_chassis, kim):
    agent = shared_chassis.sub_agent("urn:m?module=m")
    agent.rpc('<register-data><filter type="xpath">/elsewhere</filter></register-data>')
    with pytest.raises(Refusal, match="access-denied"):
        kim().rpc('<forwarded xmlns="urn:m"/>')
    permitted = kim(ALL_OF_M)
    permitted.ask('<forwarded xmlns="urn:m"/>')
    assert agent.next_unasked().find("{urn:m}forwarded") is not None
    agent.close()


def test_a_node_that_a_card_adds_to_the_rules_is_no_rule(admin):
    admin.edit('<rules xmlns="urn:cardcage:yang:rules"><remark xmlns="urn:m">x</remark></rules>')
    assert admin.get_config("/rules").findtext(".//{urn:m}remark") == "x"


@pytest.mark.parametrize("name", ["outer", "inner"])
@pytest.mark.parametrize(("rules", "first"), [((), "last"), ((ALL_OF_M,), "marked")], ids=["default", "rule"])
def test_a_notification_with_a_marked_node_needs_a_rule(kim, admin, name, rules, first):
    listener = kim(*rules)
    listener.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')
    admin.rpc(CALLS["rpc"](f"<open>{name}</open>"))
    heard = (listener.next_unasked().findtext(".//{urn:m}open") for _ in range(100))
    assert next(filter(None, heard)) == first
    assert first == "last" or next(filter(None, heard)) == "last"


def test_a_card_is_given_only_hashes_of_input_and_of_its_initial_data(admin):
    found = {"initial": admin.get_config("/top").findtext(".//{*}word")}
    found |= {
        name: admin.rpc(call(f"<word>$0${name}</word>")).findtext("{*}open") for name, call in CALLS.items()
    }
    for clear, stored in found.items():
        assert stored == sha512_crypt(clear.encode(), stored.split("$")[2])


def test_diffs_the_history_and_dry_runs_leave_out_what_may_not_be_read(kim, admin):
    def last():
        return admin.rpc(f"<get-history {HISTORY}/>").findtext("{*}commit/{*}number")

    def tried(wire, content):
        return text(wire.rpc(f"<try-edit {CHASSIS}><config>{top(content)}</config></try-edit>"))

    reader, numbers = kim(*HIDING), []
    for content in (
        "<note>seen</note><item><id>hush</id></item><item><id>a</id></item>",
        "<item><id>hush</id><size>1</size></item>",
        "<item><id>hush</id><size>2</size></item>",
        '<item y:insert="first"><id>a</id></item>',
    ):
        admin.edit(top(content))
        numbers.append(last())
    diffs = [f"<get-diff {HISTORY}><number>{number}</number></get-diff>" for number in numbers]
    for request in (*diffs, f"<get-history {HISTORY}/>"):
        assert "hush" in text(admin.rpc(request)) and "hush" not in text(reader.rpc(request))
    assert "seen" in text(reader.rpc(diffs[0])) and reader.rpc(diffs[0]).findtext("{*}is-cut") == "true"
    assert "/top" in text(reader.rpc(f"<get-history {HISTORY}/>"))
    for content in (
        '<item y:insert="last"><id>a</id></item>',
        '<item operation="delete"><id>hush</id></item>',
    ):
        assert "hush" in tried(admin, content) and "hush" not in tried(reader, content)
    assert "other" in tried(reader, "<note>other</note>")
    with pytest.raises(Refusal, match="in-use") as refused:
        reader.rpc(f"<rollback {HISTORY}><number>{numbers[1]}</number></rollback>")
    assert "hush" not in text(refused.value.reply)


def test_the_page_hides_the_value_of_a_parameter_whose_source_is_secret(shared_chassis, admin):
    def values():
        token = (shared_chassis.directory / "page_token").read_text().strip()
        rows = json.loads(page(shared_chassis, "/snapshot", token))["tables"]["parameters"]["rows"]
        return {name: value for name, _, value in rows}

    parameters = "".join(
        f"<parameter><name>{p}</name><state>/top/{p}</state></parameter>" for p in ("pin", "note")
    )
    action = "<set><path>/top/item[id='r']/size</path><value>1</value></set>"
    admin.edit(top("<note>plain</note>"))
    admin.edit(
        f'<rules xmlns="urn:cardcage:yang:rules">{parameters}'
        f"<rule><name>r</name><when>pin == note</when>{action}</rule></rules>"
    )
    wait_for(lambda: "hush" in text(admin.get("/sm")), "the card to read it")
    wait_for(lambda: values() == {"pin": ["(secret): lc1"], "note": ["plain: lc1"]}, "the page", 10)
