"""NACM (RFC 8341) as an operator meets it."""

import pytest
from lxml import etree

from tests.harness import NETCONF, Refusal

YANG = "urn:ietf:params:xml:ns:yang"
ACM = f"{YANG}:ietf-netconf-acm"
MODEL = """module example-vault {
  yang-version 1.1; namespace "urn:vault"; prefix v;
  import ietf-netconf-acm { prefix nacm; }
  identity metal; identity gold { base metal; }
  container vault {
    leaf motto { type string; }
    leaf pin { type string; nacm:default-deny-all; }
    leaf serial { type string; nacm:default-deny-write; }
    leaf open { type boolean; }
    leaf guard { when "../open = 'true'"; type string; }
    choice lock { leaf dial { type string; } leaf card { type string; } }
    leaf favourite { type leafref { path "../box/name"; } }
    list bar { key metal; leaf metal { type identityref { base metal; } } }
    list box {
      key name; unique code; ordered-by user;
      leaf name { type string; }
      leaf code { type string; }
      leaf size { type uint8; default 42; }
      leaf note { type string; }
      leaf weight { type uint8; config false; }
      action shake;
    }
  }
  rpc ring;
}"""
CARD = """from subagent import Module
vault = Module("vault", yang="example-vault.yang", owns=["/vault"])
vault.state(lambda: {"vault": {"box": [{"name": "trunk", "weight": 77}]}})
vault.rpc("ring")(lambda *_: None)
"""
CONTENT = (
    "<motto>safe</motto><pin>1234</pin><serial>s1</serial><open>true</open><guard>rex</guard><dial>d</dial>"
    '<favourite>trunk</favourite><bar><metal xmlns:v="urn:vault">v:gold</metal></bar>'
    "<box><name>kim</name><code>c1</code><note>mine</note></box><box><name>trunk</name><code>c2</code></box>"
)
WRITE = "create update delete"
TRUNK = "/x:vault/x:box[x:name='trunk']"
SUBSCRIBE = (
    '<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">{}</create-subscription>'
)


def vault(content, operation="merge"):
    return f'<vault xmlns="urn:vault" operation="{operation}">{content}</vault>'


def box(name, content="", attributes=""):
    return f"<box {attributes}><name>{name}</name>{content}</box>"


def rule(action, rights="*", path=None, match=""):
    match += f'<path xmlns:x="urn:vault">{path}</path>' if path else ""
    return f"{match}<access-operations>{rights}</access-operations><action>{action}</action>"


def texts(data):
    return {text for text in data.itertext() if text.strip()}


def refused(call, *arguments, tag="access-denied"):
    with pytest.raises(Refusal) as refusal:
        call(*arguments)
    assert refusal.value.tag == tag, refusal.value
    return etree.tostring(refusal.value.reply, encoding="unicode")


@pytest.fixture(scope="module")
def lab(shared_chassis):
    (shared_chassis.root / "example-vault.yang").write_text(MODEL)
    (shared_chassis.root / "vault.py").write_text(CARD)
    shared_chassis.master()
    shared_chassis.card("lc1", "--load", shared_chassis.root / "vault.py")
    return shared_chassis


@pytest.fixture(scope="module")
def admin(lab):
    return lab.connect()


@pytest.fixture(scope="module")
def kim(lab, admin):
    given = "<name>kim</name><password>correct horse</password>"
    admin.rpc(f'<set-user xmlns="urn:cardcage:yang:chassis">{given}</set-user>')
    return lab.connect(user="kim", password="correct horse")


@pytest.fixture(autouse=True)
def rules(admin):
    def rules(*given, switches=""):
        listed = "".join(f"<rule><name>r{n}</name>{text}</rule>" for n, text in enumerate(given))
        admin.edit(
            f'<nacm xmlns="{ACM}" operation="replace">{switches}'
            "<groups><group><name>g</name><user-name>kim</user-name></group></groups>"
            f"<rule-list><name>l</name><group>g</group>{listed}</rule-list></nacm>"
        )

    admin.rpc("<discard-changes/>")
    admin.edit(vault(CONTENT, "replace"))
    rules()
    return rules


@pytest.fixture
def plain(lab):
    agent = lab.sub_agent()
    agent.rpc('<register-data><filter type="xpath">/shelf</filter></register-data>')
    yield agent
    agent.rpc("<deregister-data/>")
    agent.close()


def serve(agent, body):
    request = agent.next_unasked()
    echoed = "".join(f' {name}="{value}"' for name, value in request.items())
    agent.send(
        f'<rpc-reply{echoed} xmlns="{NETCONF}">{body(request) if callable(body) else body}</rpc-reply>'
    )
    return etree.QName(request[0]).localname


def shelf(content):
    return f'<shelf xmlns="urn:shelf">{content}</shelf>'


def test_with_no_rules_a_user_reads_what_the_models_do_not_bar_and_writes_nothing(kim):
    data = kim.get()
    assert {"safe", "s1", "77"} <= texts(data)
    assert "1234" not in texts(data)
    assert data.find("{*}nacm") is None
    refused(kim.edit, vault("<motto>x</motto>"))
    refused(kim.rpc, "<kill-session><session-id>1</session-id></kill-session>")
    refused(kim.rpc, "<delete-config><target><candidate/></target></delete-config>")
    refused(kim.rpc, '<remove-user xmlns="urn:cardcage:yang:chassis"><name>kim</name></remove-user>')


def test_only_a_rule_lifts_what_a_model_bars(kim, rules):
    rules(switches="<write-default>permit</write-default>")
    kim.edit(vault("<motto>x</motto>"))
    refused(kim.edit, vault("<serial>x</serial>"))
    refused(kim.edit, vault("<pin>x</pin>"))
    rules(rule("permit", path="/x:vault"))
    kim.edit(vault("<serial>y</serial><pin>z</pin>"))
    assert texts(kim.get("/vault/pin")) == {"z"}


def test_admin_is_never_restricted_and_no_one_is_with_nacm_off(admin, kim, rules):
    rules(rule("deny"), switches="<exec-default>deny</exec-default>")
    refused(kim.get)
    assert "1234" in texts(admin.get_config())
    rules(rule("deny"), switches="<enable-nacm>false</enable-nacm>")
    assert "1234" in texts(kim.get_config())


@pytest.mark.parametrize(
    "probe",
    [
        "/vault[pin='1234']/motto",
        "/vault[contains(., '1234')]/motto",
        "/vault[count(box)=2]/motto",
        "/vault[box[name='trunk']]/motto",
        "/vault[deref(favourite)/../code='c2']/motto",
        "/vault[//weight=77]/motto",
        vault("<pin>1234</pin><motto/>").replace(' operation="merge"', ""),
    ],
)
def test_a_filter_cannot_test_hidden_data(admin, kim, rules, probe):
    rules(rule("deny", "read", TRUNK))
    assert "safe" in texts(admin.get(probe))
    assert not texts(kim.get(probe))


def test_a_hidden_default_is_not_reported(admin, kim, rules):
    rules(rule("deny", "read", "/x:vault/x:box/x:size"))
    mode = f'<with-defaults xmlns="{YANG}:ietf-netconf-with-defaults">report-all</with-defaults>'
    assert texts(admin.get("/vault", mode)) - texts(kim.get("/vault", mode)) == {"42", "1234"}


def test_an_earlier_permit_shows_a_bare_way_and_only_where_it_leads_somewhere(kim, rules):
    permit, deny = rule("permit", "read", "/x:vault/x:box/x:note"), rule("deny", "read", "/x:vault")
    rules(permit, deny)
    assert texts(kim.get("/vault")) == {"kim", "mine"}
    assert texts(kim.get("/vault/box/name")) == {"kim"}
    rules(rule("permit", "read", "/x:vault/x:box/x:name"), deny)
    assert texts(kim.get("/vault")) == {"kim", "trunk"}
    rules(deny, permit)
    assert not texts(kim.get("/vault"))


def test_a_path_can_name_the_user_and_an_identity(kim, rules):
    rules(
        rule("permit", WRITE, "/x:vault/x:box[x:name=$USER]"),
        rule("deny", "read", "/x:vault/x:bar[x:metal='x:gold']"),
    )
    kim.edit(vault(box("kim", "<note>new</note>")))
    assert "<error-type>application" in refused(kim.edit, vault(box("trunk", "<note>new</note>")))
    assert not texts(kim.get("/vault/bar"))


@pytest.mark.parametrize("path", ["/x:vault/x:box[x:code='c1']", "/nowhere:vault", "//x:box"])
def test_a_path_that_could_not_be_enforced_is_refused(rules, path):
    refused(rules, rule("deny", path=path), tag="invalid-value")


def test_an_empty_rpc_name_matches_nothing(kim, rules):
    rules(rule("permit", match="<rpc-name/>"))
    refused(kim.edit, vault("<motto>x</motto>"))


@pytest.mark.parametrize("granted", WRITE.split())
@pytest.mark.parametrize("target", ["running", "candidate"])
def test_each_write_needs_its_own_right(kim, rules, granted, target):
    rules(rule("permit", granted, "/x:vault"))
    edits = {"create": box("new"), "update": "<motto>x</motto>", "delete": '<dial operation="delete"/>'}
    kim.edit(vault(edits.pop(granted)), target)
    for edit in edits.values():
        refused(kim.edit, vault(edit), target)


def test_inserting_needs_create_and_moving_needs_update_on_what_moves(kim, rules):
    first = 'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="first"'
    rules(rule("permit", "create", "/x:vault"))
    kim.edit(vault(box("new", "", first)))
    rules(rule("deny", WRITE, TRUNK), rule("permit", WRITE))
    kim.edit(vault(box("kim", "", first)))
    refused(kim.edit, vault(box("trunk", "", first)))


@pytest.mark.parametrize("target", ["running", "candidate"])
def test_side_effects_of_when_and_choice_need_no_right(kim, rules, target):
    rules(rule("permit", WRITE, "/x:vault/x:open | /x:vault/x:card"))
    refused(kim.edit, vault('<guard operation="delete"/>'), target)
    kim.edit(vault("<open>false</open><card>k</card>"), target)
    kim.rpc("<commit/>")
    assert texts(kim.get("/vault/guard | /vault/dial | /vault/card")) == {"k"}


def test_commit_and_copy_config_need_rights_to_what_they_change_and_name_nothing_hidden(admin, kim, rules):
    rules(rule("deny", path=TRUNK), rule("permit"))
    admin.edit(vault(box("trunk", "<note>n</note>")), "candidate")
    assert "trunk" not in refused(kim.rpc, "<commit/>")
    copy = "<copy-config><target><running/></target><source><candidate/></source></copy-config>"
    assert "trunk" not in refused(kim.rpc, copy)
    assert "trunk" not in refused(kim.edit, vault("", "replace"))


def test_a_broken_constraint_names_nothing_hidden(admin, kim, rules):
    rules(rule("deny", path=TRUNK), rule("permit"))
    clash = vault(box("kim", "<code>c2</code>"))
    assert "trunk" in refused(admin.edit, clash, tag="operation-failed")
    reply = refused(kim.edit, clash, tag="operation-failed")
    assert "data-not-unique" in reply
    assert "trunk" not in reply


def test_rpcs_and_actions_need_exec_and_denials_are_counted(admin, kim, rules):
    def counters():
        data = admin.get("/nacm")
        return [int(data.findtext(f".//{{*}}denied-{name}")) for name in ("operations", "data-writes")]

    ring = '<ring xmlns="urn:vault"/>'
    shake = f'<action xmlns="{YANG}:1"><vault xmlns="urn:vault">{box("trunk", "<shake/>")}</vault></action>'
    operations, writes = counters()
    kim.rpc(ring)
    with pytest.raises(Refusal) as unhandled:  # the card has no handler for it
        kim.rpc(shake)
    assert unhandled.value.tag != "access-denied"
    rules(rule("deny", "exec", match="<rpc-name>ring</rpc-name>"), rule("deny", "exec", f"{TRUNK}/x:shake"))
    assert "/example-vault:ring" in refused(kim.rpc, ring)
    refused(kim.rpc, shake)
    rules(rule("deny", "read", TRUNK))
    refused(kim.rpc, shake)
    refused(kim.edit, vault("<motto>x</motto>"))
    assert counters() == [operations + 3, writes + 1]


def test_denied_notifications_are_neither_replayed_nor_sent(lab, admin, kim, rules, plain):
    named = "<notification-name>netconf-config-change</notification-name>"
    rules(rule("deny", "read", match=named), rule("deny", "read", "/shelf/box[name='trunk']"))
    listener, seen = lab.connect(user="kim", password="correct horse"), set()
    listener.rpc(SUBSCRIBE.format("<startTime>2000-01-01T00:00:00Z</startTime>"))
    while "replayComplete" not in seen:
        seen.add(etree.QName(listener.next_unasked()[1]).localname)
    assert "netconf-session-start" in seen
    assert "netconf-config-change" not in seen
    admin.edit(vault("<motto>x</motto>"))
    for name in ("trunk", "kim"):
        plain.send(
            '<notification xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0">'
            f"<eventTime>2026-01-01T00:00:00Z</eventTime>{shelf(box(name, '<fell/>'))}</notification>"
        )
    assert texts(listener.next_unasked()[1]) == {"kim"}
    assert int(admin.get("/nacm").findtext(".//{*}denied-notifications")) >= 3
    listener.rpc("<close-session/>")


def test_a_filter_that_leaves_out_the_keys_does_not_reveal_a_plain_entry(kim, rules, plain):
    def data(request):
        whole = request.find(".//{*}code") is None
        boxes = (f"<box>{f'<name>{n}</name>' * whole}<code>{n}-code</code></box>" for n in ("kim", "trunk"))
        return f"<data>{shelf(''.join(boxes))}</data>"

    rules(rule("deny", "read", "/shelf/box[name='trunk']"))
    kim.ask(f"<get><filter>{shelf('<box><code/></box>')}</filter></get>")
    serve(plain, data)
    assert texts(kim.reply()) == {"kim-code"}


@pytest.mark.parametrize(
    "content",
    [
        box("trunk", "<note>n</note>"),
        box("trunk"),
        box(" trunk ", "<note>n</note>"),
        box("kim", "<name>trunk</name><note>n</note>"),
        box("trunk", "", 'operation="delete"'),
    ],
)
def test_a_denied_edit_never_reaches_a_plain_sub_agent(kim, rules, plain, content):
    rules(rule("deny", WRITE, "/shelf/box[name='trunk']"), rule("permit", WRITE))
    refused(kim.edit, shelf(content))
    assert not plain.unasked


@pytest.mark.parametrize(
    "content", ["<shake/>", "<shake> </shake>", "<shake/><other/>", "<shake><n>1</n></shake>"]
)
def test_a_denied_action_never_reaches_a_plain_sub_agent(kim, rules, plain, content):
    rules(rule("deny", "exec", "/shelf/box/shake"))
    refused(kim.rpc, f'<action xmlns="{YANG}:1">{shelf(box("kim", content))}</action>')
    kim.ask(f'<action xmlns="{YANG}:1">{shelf(box("kim", "<open/>"))}</action>')
    assert serve(plain, "<ok/>") == "action"
    kim.reply()


def test_roles_from_the_command_line(lab, plain):
    def add(*arguments):
        result = lab.run("user", "add", "pat", *arguments)
        assert result.returncode == 0, result.stderr

    key = lab.endpoints["netconf"]["key"]
    add("--key", f"{key}.pub")
    pat = lab.connect(user="pat", key=key)
    assert texts(pat.get("/vault/motto")) == {"safe"}
    pat.rpc(SUBSCRIBE.format(""))
    refused(pat.rpc, "<lock><target><running/></target></lock>")
    refused(pat.rpc, '<get xmlns="urn:shelf"/>')
    refused(pat.edit, vault("<motto>x</motto>"))
    add("--role", "operator")
    pat.edit(vault("<motto>x</motto>"))
    removal = shelf(box("kim", "", 'operation="delete"'))
    pat.ask(f"<edit-config><target><running/></target><config>{removal}</config></edit-config>")
    while (
        serve(plain, lambda request: "<data/>" if request.find("{*}get-config") is not None else "<ok/>")
        != "edit-config"
    ):
        pass
    pat.reply()
    switch = f'<nacm xmlns="{ACM}"><read-default>deny</read-default></nacm>'
    refused(pat.edit, switch)
    add("--role", "admin")
    pat.edit(switch)
    assert lab.run("user", "add", "admin", "--role", "read-only").returncode == 2
