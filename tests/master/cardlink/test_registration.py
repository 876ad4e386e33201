"""`register-data` and `deregister-data`, in the spelling of the sub-agent draft's examples."""

import pytest

from tests.harness import NETCONF, Refusal, wait_for

EXAMPLE = "http://example.com/schema/1.2/config"
MASTER_AGENT = "urn:ietf:params:netconf:capability:masteragent:1.0"
SUB_AGENT = "urn:ietf:params:netconf:capability:subagent:1.0"


def subtree(user):
    return f'<filter type="subtree"><top xmlns="{EXAMPLE}"><users>{user}</users></top></filter>'


def xpath(text):
    return f'<filter type="xpath"> {text}</filter>'


USERS = subtree("<user/>")
FORMS = {
    "subtree": USERS,
    "xpath in the text": xpath("top/users/user"),
    "xpath in select": f'<filter type="xpath" xmlns:t="{EXAMPLE}" select="/t:top/t:users/t:user"/>',
    "subtree by key": subtree("<user><name>root</name></user>"),
    "xpath by key": xpath("/top/users/user[name='root']"),
    "key prefix": xpath("/top/users/user[starts-with(name,'ro')]"),
}


def call(wire, operation, selection=""):
    wire.send(f'<rpc messageid="101" xmlns="{NETCONF}">\n<{operation}>\n{selection}\n</{operation}>\n</rpc>')
    reply = wire.reply()
    assert reply.get("messageid") == "101" and reply.find("{*}ok") is not None


def refusal(wire, operation, selection=""):
    with pytest.raises(Refusal) as caught:
        call(wire, operation, selection)
    return caught.value


@pytest.fixture(scope="module")
def master(shared_chassis):
    shared_chassis.master("--module", "ietf-interfaces", "--module", "iana-if-type")
    return shared_chassis


@pytest.fixture
def agents(master):
    agents = master.sub_agent(), master.sub_agent()
    yield agents
    for agent in agents:
        call(agent, "deregister-data")
        agent.close()


def test_the_master_announces_its_capability(agents):
    assert MASTER_AGENT in agents[0].capabilities


@pytest.mark.parametrize("form", FORMS)
def test_a_node_has_one_owner_until_it_is_deregistered(agents, form):
    first, second = agents
    call(first, "register-data", FORMS[form])
    for other in FORMS.values():
        denied = refusal(second, "register-data", other)
        assert (denied.tag, denied.error.findtext("{*}error-type")) == ("registration-denied", "protocol")
        assert denied.info == {"tagname": "user", "sessionid": first.session_id}
    call(first, "deregister-data", FORMS[form])
    call(second, "register-data", USERS)


@pytest.mark.parametrize(("path", "name"), [("/top", "top"), ("/top/users/user/type", "type")])
def test_what_lies_above_or_below_a_registration_is_denied(agents, path, name):
    call(agents[0], "register-data", USERS)
    assert refusal(agents[1], "register-data", xpath(path)).info["tagname"] == name


def test_a_list_is_shared_by_keys_and_prefixes_that_do_not_overlap(agents):
    first, second = agents
    call(first, "register-data", xpath("/ports/port[starts-with(name,'eth1/')]"))
    call(second, "register-data", xpath("/ports/port[starts-with(name,'eth10/')] | /ports/port[name='eth1']"))
    shorter = xpath("/ports/port[starts-with(name,'eth1')]")
    assert refusal(second, "register-data", shorter).tag == "registration-denied"


def test_a_registration_is_granted_whole_or_not_at_all(agents):
    first, second = agents
    call(first, "register-data", xpath("/a"))
    assert refusal(second, "register-data", xpath("/b | /a")).tag == "registration-denied"
    call(first, "register-data", xpath("/b"))


def test_only_the_holder_may_deregister(agents):
    first, second = agents
    call(first, "register-data", USERS)
    refused = refusal(second, "deregister-data", USERS)
    assert refused.tag == "invalid-deregistration-request"
    assert refused.info == {"tagname": "user", "sessionid": first.session_id}
    assert refusal(second, "register-data", USERS).tag == "registration-denied"


def test_deregistering_what_no_one_holds_names_session_0(agents):
    refused = refusal(agents[0], "deregister-data", USERS)
    assert (refused.tag, refused.info["sessionid"]) == ("invalid-deregistration-request", "0")


def test_deregistering_without_a_filter_releases_everything(agents):
    call(agents[0], "register-data", xpath("/a | /b"))
    call(agents[0], "deregister-data")
    call(agents[1], "register-data", xpath("/a | /b"))


def test_registrations_end_with_the_connection(master, agents):
    leaving = master.sub_agent()
    call(leaving, "register-data", USERS)
    leaving.close()
    wait_for(lambda: refusal(agents[0], "deregister-data", USERS).info["sessionid"] == "0")
    call(agents[0], "register-data", USERS)


@pytest.mark.parametrize(
    ("selection", "tag"),
    [
        ("", "missing-element"),
        ('<filter type="subtree"/>', "invalid-value"),
        (xpath("//user"), "invalid-value"),
        (xpath("/"), "invalid-value"),
        (xpath("/top/user[2]"), "invalid-value"),
        (xpath("/cardcage"), "registration-denied"),
        (xpath("/interfaces/interface/extra"), "invalid-value"),
    ],
)
def test_a_filter_that_names_no_node_to_own_is_refused(agents, selection, tag):
    assert refusal(agents[0], "register-data", selection).tag == tag


def test_a_plain_sub_agent_cannot_hide_what_the_master_stores(master, agents):
    master.connect().edit(
        '<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces"><interface><name>lo</name>'
        '<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:other</type></interface></interfaces>'
    )
    assert refusal(agents[0], "register-data", xpath("/interfaces")).tag == "registration-denied"


@pytest.mark.parametrize("operation", ["register-data", "deregister-data"])
def test_an_operator_cannot_register_whatever_its_hello_says(master, operation):
    operator = master.connect("urn:ietf:params:netconf:base:1.1", SUB_AGENT)
    assert refusal(operator, operation, USERS).tag == "access-denied"


@pytest.mark.parametrize("operation", ["get", "get-config", "edit-config", "lock", "create-subscription"])
def test_a_sub_agent_cannot_act_as_an_operator(agents, operation):
    assert refusal(agents[0], operation).tag == "access-denied"


def test_a_managed_card_neither_sees_nor_supplies_what_lies_outside_its_slice(master):
    def interfaces(leaves, *names):
        entries = "".join(f"<interface><name>{name}</name>{leaves}</interface>" for name in names)
        return f'<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">{entries}</interfaces>'

    def serve_until(operation, body="<ok/>"):
        while True:
            request = card.next_unasked()
            heard.append("".join(request.itertext()))
            last = request[0].tag.endswith("}" + operation)
            echoed = "".join(f' {name}="{value}"' for name, value in request.items())
            card.send(f'<rpc-reply xmlns="{NETCONF}"{echoed}>{body if last else "<ok/>"}</rpc-reply>')
            if last:
                return

    kind = '<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:other</type>'
    client, heard = master.connect(), []
    client.edit(interfaces(kind, "private"))
    card = master.sub_agent("urn:cardcage:capability:managed-card:1.0?name=lc8")
    call(card, "register-data", xpath("/interfaces/interface[starts-with(name,'eth8/')]"))
    card.ask(
        '<join xmlns="urn:cardcage:card-link:1.0">{"models":[],"modules":[],"rpcs":[],"attributes":{}}</join>'
    )
    serve_until("get-config", f"<data>{interfaces(kind, 'eth8/1', 'forged')}</data>")
    card.reply()
    serve_until("apply")
    client.ask("<get><filter><interfaces/></filter></get>")
    state = interfaces("<oper-status>up</oper-status>", "eth8/1", "private", "forged")
    serve_until("get", f"<data>{state}</data>")
    found = {e.findtext("{*}name"): e.findtext("{*}oper-status") for e in client.reply().iter("{*}interface")}
    assert (found["eth8/1"], found["private"], "forged" in found) == ("up", None, False)
    assert "eth8/1" in "".join(heard) and "private" not in "".join(heard)
    card.close()
    master.await_state("lc8", "absent")
    client.rpc('<forget-card xmlns="urn:cardcage:yang:chassis"><name>lc8</name></forget-card>')
