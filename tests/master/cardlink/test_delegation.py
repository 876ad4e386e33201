"""The sub-agent draft's four scenarios, and RPCs, with plain sub-agents that the tests play."""

import re

import pytest

from tests.harness import NETCONF, Refusal
from tests.master.played import answer, content

NOTIFICATION = "urn:ietf:params:xml:ns:netconf:notification:1.0"
USERS = "<users><user><name>root</name><type>superuser</type></user></users>"
INTERFACES = '<interfaces><interface ifName="eth0"><ifInOctets>45621</ifInOctets></interface></interfaces>'


@pytest.fixture(scope="module", autouse=True)
def master(shared_chassis):
    shared_chassis.master("--card-timeout", 1.5)
    return shared_chassis


@pytest.fixture(scope="module")
def client(master):
    return master.connect()


def get(client, selection, number=101):
    selection = f'<filter type="subtree">{selection}</filter>'
    client.send(f'<rpc messageid="{number}" xmlns="{NETCONF}"><get>{selection}</get></rpc>')


def serve(agent, data):
    request = agent.next_unasked()
    answer(agent, request, f"<data>{data}</data>")
    return request


def data(client):
    return content(client.reply().find("{*}data"))


def users(*names):
    return "<users>" + "".join(f"<user><name>{name}</name></user>" for name in names) + "</users>"


@pytest.mark.parametrize("order", [("users", "interfaces"), ("interfaces", "users")])
def test_a_request_is_split_and_collated_in_its_own_order(client, owner, order):
    agents, held = {n: owner(n) for n in sorted(order)}, {"users": USERS, "interfaces": INTERFACES}
    get(client, "".join(f"<{name}/>" for name in order))
    for number, name in reversed(list(enumerate(order, 1))):
        request = serve(agents[name], held[name])
        assert request.attrib == {
            "message-id": "101",
            "sessionid": client.session_id,
            "sequenceid": str(number),
        }
        assert content(request[0][0]) == f"<{name}/>"
    assert data(client) == "".join(held[name] for name in order)


def test_the_replies_are_taken_as_the_draft_prints_them(client, owner):
    first, second = owner("users"), owner("interfaces")
    get(client, "<users/><interfaces/>")
    for agent, label, held in [
        (first, 'messageid="101"  sequenceid="1"', USERS),
        (second, 'message-id="101" sequenceid="1012"', INTERFACES),
    ]:
        agent.next_unasked()
        agent.send(f'<rpc-reply {label} xmlns="{NETCONF}"><data>{held}</data></rpc-reply>')
    reply = client.reply()
    assert (reply.attrib, content(reply[0])) == ({"messageid": "101"}, USERS + INTERFACES)


def test_a_request_for_one_sub_agent_has_no_sequenceid(client, owner):
    agent, other = owner("users"), owner("interfaces")
    get(client, "<users/>")
    assert serve(agent, USERS).attrib == {"message-id": "101", "sessionid": client.session_id}
    assert data(client) == USERS
    other.rpc("<deregister-data/>")
    assert not other.unasked


@pytest.mark.parametrize("numbers", [(101, 102), (101, 101)])
def test_overlapping_requests_each_get_their_own_data(master, client, owner, numbers):
    agents, clients = {n: owner(n) for n in "ab"}, [client, master.connect()]
    for wire, number in zip(clients, numbers, strict=True):
        get(wire, "<a/><b/>", number)
    for name, agent in agents.items():
        for request in reversed([agent.next_unasked(), agent.next_unasked()]):
            answer(agent, request, f"<data><{name}>{request.get('sessionid')}</{name}></data>")
    for wire in clients:
        assert data(wire) == f"<a>{wire.session_id}</a><b>{wire.session_id}</b>"


def test_a_reply_that_could_be_for_either_client_goes_to_neither(master, client, owner):
    agent, clients = owner("users"), [client, master.connect()]
    for wire in clients:
        get(wire, "<users/>")
    requests = [agent.next_unasked(), agent.next_unasked()]
    answer(agent, {"message-id": "101"}, f"<data>{users('unlabelled')}</data>")
    for request in requests:
        answer(agent, request, f"<data>{users(request.get('sessionid'))}</data>")
    assert [data(wire) for wire in clients] == [users(wire.session_id) for wire in clients]


def test_a_late_reply_is_not_taken_for_a_newer_one(client, owner):
    agent = owner("users")
    get(client, "<users/>")
    old = agent.next_unasked()
    with pytest.raises(Refusal, match=f"sub-agent#{agent.session_id} .*no answer"):
        client.reply()
    get(client, "<users/>")
    new = agent.next_unasked()
    answer(agent, old, f"<data>{users('old')}</data>")
    answer(agent, new, f"<data>{users('new')}</data>")
    assert data(client) == users("new")


def test_a_silent_sub_agent_is_marked_in_a_wider_get_and_delays_no_one_else(master, client, owner):
    silent, lively, other = owner("users"), owner("interfaces"), master.connect()
    get(client, "<users/><interfaces/>")
    silent.next_unasked()
    serve(lively, INTERFACES)
    get(other, "<interfaces/>")
    serve(lively, INTERFACES)
    assert data(other) == INTERFACES
    assert not client.connection.recv_ready()
    missing, present = client.reply()[0]
    assert missing.get("{urn:cardcage:yang:chassis}unavailable") == f"sub-agent#{silent.session_id}"
    assert present.findtext(".//{*}ifInOctets") == "45621"


def test_a_configuration_is_never_returned_with_a_hole(master, client):
    agent = master.sub_agent()
    agent.rpc("<register-data><filter><leaving/></filter></register-data>")
    client.ask("<get-config><source><running/></source></get-config>")
    agent.next_unasked()
    agent.close()
    with pytest.raises(Refusal, match=f"sub-agent#{agent.session_id}"):
        client.reply()


def test_sub_agents_that_share_a_list_fill_one_container(client, owner):
    first, second = owner("/users/user[starts-with(name,'a')]"), owner("/users/user[name='bob']")
    get(client, "<users/>")
    serve(first, users("ann", "abe"))
    serve(second, users("bob"))
    assert data(client) == users("ann", "abe", "bob")


@pytest.mark.parametrize(
    "stray",
    [
        "<secrets>1</secrets>",
        users("bob"),
        "<users><motd>hello</motd></users>",
        "<users><user><name>ann</name><name>bob</name></user></users>",
        '<users><user><name xmlns="urn:example:other">ann</name><name>bob</name></user></users>',
    ],
)
def test_data_outside_a_slice_is_dropped(client, owner, stray):
    agent = owner("/users/user[starts-with(name,'a')]")
    get(client, "<users/><secrets/>")
    serve(agent, users("abe") + stray)
    assert data(client) == users("abe")


def test_an_xpath_filter_is_applied_by_the_master_and_keeps_the_registered_keys(client, owner):
    agent = owner("/users/user[starts-with(name,'r')]")
    client.ask("""<get><filter type="xpath" select="/users/user[type='superuser']/type"/></get>""")
    root = "<user><name>root</name><type>superuser</type><id>0</id></user>"
    serve(agent, f"<users>{root}<user><name>ray</name></user></users>")
    assert data(client) == USERS


def test_an_rpc_goes_to_the_sub_agent_that_announced_its_namespace(client, owner):
    agent = owner("users", "urn:example:tools?module=tools")
    client.ask('<ping xmlns="urn:example:tools"><count>3</count></ping>', 7)
    request = agent.next_unasked()
    assert (request.get("sessionid"), content(request)) == (
        client.session_id,
        "<ping><count>3</count></ping>",
    )
    answer(agent, request, '<lost xmlns="urn:example:tools">0</lost>')
    assert client.reply().findtext("{urn:example:tools}lost") == "0"
    with pytest.raises(Refusal, match="operation-not-supported"):
        client.rpc('<ping xmlns="urn:example:other"/>')


def test_the_attribute_card_chooses_among_sub_agents_with_one_rpc(client, owner):
    _, chosen = owner("a", "urn:example:shared"), owner("b", "urn:example:shared")
    with pytest.raises(Refusal, match="missing-attribute"):
        client.rpc('<reset xmlns="urn:example:shared"/>')
    client.ask(f'<reset xmlns="urn:example:shared" card="sub-agent#{chosen.session_id}"/>')
    answer(chosen, chosen.next_unasked(), "<ok/>")
    assert content(client.reply()) == "<ok/>"


@pytest.mark.parametrize("namespace", [NETCONF, ""])
def test_a_base_operation_is_never_forwarded_past_the_locks(client, owner, namespace):
    owner("users", namespace)
    with pytest.raises(Refusal, match="operation-not-supported"):
        client.rpc(f'<partial-lock xmlns="{namespace}"><select>/users</select></partial-lock>')


def subscriber(master, selection=""):
    """With no filter, it takes all but the ends of earlier tests' sessions."""
    selection = selection or '<filter type="xpath" select="/*[not(self::netconf-session-end)]"/>'
    wire = master.connect()
    wire.rpc(f'<create-subscription xmlns="{NOTIFICATION}">{selection}</create-subscription>')
    return wire


def notify(agent, event, time="2006-09-29T10:00:00Z"):
    agent.send(f'<notification xmlns="{NOTIFICATION}"><eventTime>{time}</eventTime>{event}</notification>')


def test_notifications_reach_the_subscribers_whose_filters_choose_them(master, owner):
    agent, some, everything = owner("users"), subscriber(master, "<filter><b/></filter>"), subscriber(master)
    for name in "ab":
        notify(agent, f'<{name} xmlns="urn:example:events">1</{name}>')
    a, b = (f"<eventTime>2006-09-29T10:00:00Z</eventTime><{name}>1</{name}>" for name in "ab")
    assert [content(wire.next_unasked()) for wire in (everything, everything, some)] == [a, b, b]


def test_a_sub_agent_cannot_send_the_masters_notifications(master, owner):
    agent, listener = owner("users"), subscriber(master)
    notify(agent, '<card-state xmlns="urn:cardcage:yang:chassis"/>')
    notify(agent, '<notificationComplete xmlns="urn:ietf:params:xml:ns:netmod:notification"/>')
    notify(agent, '<netconf-config-change xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-notifications"/>')
    notify(agent, '<own xmlns="urn:example:events"/>')
    assert listener.next_unasked()[1].tag == "{urn:example:events}own"


def test_an_event_time_that_is_not_rfc_3339_is_replaced(master, owner):
    agent, listener = owner("users"), subscriber(master)
    for time in ["yesterday", "20060929T100000Z", "2006-09-29&lt;10:00:00Z", "2006-13-29T10:00:00Z"]:
        notify(agent, '<own xmlns="urn:example:events"/>', time)
        assert re.fullmatch(r"(?!2006)\d{4}-\d\d-\d\dT[\d:.]+(Z|\+00:00)", listener.next_unasked()[0].text)
