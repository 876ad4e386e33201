"""Edits to plain sub-agents, alone and beside a managed card: forwarded, and written back on failure."""

import pytest
from lxml import etree

from tests.harness import NETCONF, Refusal, wait_for
from tests.master.played import answer, content

IF = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
ETH9 = "/interfaces/interface[starts-with(name,'eth9/')]"
ERROR = (
    "<rpc-error><error-type>application</error-type><error-tag>invalid-value</error-tag>"
    "<error-severity>error</error-severity><error-message>no thanks</error-message></rpc-error>"
)


@pytest.fixture(scope="module", autouse=True)
def lab(shared_chassis):
    shared_chassis.lab("--cards", 1, "--ports", 2, "--card-timeout", 1.5)
    return shared_chassis


@pytest.fixture(scope="module")
def client(lab):
    return lab.connect()


def edit(client, config):
    config = f'<config xmlns:nc="{NETCONF}">{config}</config>'
    client.ask(f"<edit-config><target><running/></target>{config}</edit-config>")


def serve(agent, operation, body="<ok/>"):
    """Answer the next request, unless `body` is None, and give its `<config>` without namespaces."""
    request = agent.next_unasked()
    assert etree.QName(request[0]).localname == operation
    if body:
        answer(agent, request, body)
    return content(request.iterfind("*/{*}config/*"))


def port(name, description, attributes=""):
    return f"<interface{attributes}><name>{name}</name><description>{description}</description></interface>"


def ports(*entries):
    return f'<interfaces xmlns="{IF}">{"".join(entries)}</interfaces>'


def description(client, name):
    return client.get_config(f"/interfaces/interface[name='{name}']").findtext(".//{*}description")


def test_an_edit_for_one_sub_agent_is_only_forwarded(client, owner):
    agent, config = owner("top/users/user"), "<top><users><user><name>fred</name></user></users></top>"
    edit(client, config)
    assert serve(agent, "edit-config") == config
    client.reply()


def test_a_refusal_reaches_the_client_with_the_sub_agents_name(client, owner):
    agent = owner("users")
    edit(client, "<users/>")
    serve(agent, "edit-config", ERROR)
    with pytest.raises(Refusal, match=f"invalid-value: sub-agent#{agent.session_id} refused .*no thanks"):
        client.reply()


def test_a_list_is_shared_with_a_managed_card(client, owner):
    agent = owner(ETH9)
    edit(client, ports(port("eth1/1", "managed"), port("eth9/1", "plain")))
    serve(agent, "get-config", "<data/>")
    assert serve(agent, "edit-config") == f"<interfaces>{port('eth9/1', 'plain')}</interfaces>"
    client.reply()
    client.ask("<get-config><source><running/></source><filter><interfaces/></filter></get-config>")
    serve(agent, "get-config", f"<data>{ports(port('eth9/1', 'plain'), port('eth1/2', 'forged'))}</data>")
    (interfaces,) = client.reply()[0]
    found = [(entry.findtext("{*}name"), entry.findtext("{*}description")) for entry in interfaces]
    assert found == [("eth1/1", "managed"), ("eth1/2", None), ("eth9/1", "plain")]


def test_a_managed_cards_slice_is_denied_to_a_plain_sub_agent(owner):
    with pytest.raises(Refusal, match=r"registration-denied.*lc1"):
        owner("/interfaces/interface[name='eth1/7']")


def test_a_plain_refusal_undoes_the_managed_part(client, owner):
    agent = owner(ETH9)
    edit(client, ports(port("eth1/2", "never"), port("eth9/1", "never")))
    serve(agent, "get-config", "<data/>")
    serve(agent, "edit-config", ERROR)
    assert 'operation="remove"' in serve(agent, "edit-config")
    with pytest.raises(Refusal, match="no thanks"):
        client.reply()
    assert description(client, "eth1/2") is None


def test_nothing_is_forwarded_when_a_managed_card_refuses_the_check(client, owner):
    agent = owner(ETH9)
    mtu = '<ipv4 xmlns="urn:ietf:params:xml:ns:yang:ietf-ip"><mtu>20000</mtu></ipv4>'
    edit(client, ports(f"<interface><name>eth1/2</name>{mtu}</interface>", port("eth9/1", "never")))
    serve(agent, "get-config", "<data/>")
    with pytest.raises(Refusal, match="lc1 refused"):
        client.reply()


@pytest.mark.parametrize(
    ("path", "earlier", "sent", "written_back"),
    [
        (
            "/a/interface[starts-with(name,'e')]",
            port("e1", "old"),
            port("e1", "new") + port("e2", "new"),
            [port("e2", "new", ' operation="remove"'), port("e1", "old", ' operation="replace"')],
        ),
        (
            "/a/interface",
            port("e1", "old"),
            '<interface nc:operation="delete"><name>e1</name></interface>',
            [port("e1", "old", ' operation="replace"')],
        ),
        (
            "/a/server",
            "<server>x</server>",
            "<server>y</server>",
            ['<server operation="remove">y</server>', '<server operation="replace">x</server>'],
        ),
        (
            "/a/port",
            '<port id="1"><up/></port>',
            '<port id="2"><up nc:operation="create"/></port>',
            ['<port id="2" operation="remove"><up/></port>', '<port id="1" operation="replace"><up/></port>'],
        ),
    ],
    ids=["changed and created", "deleted", "leaf-list", "key in an attribute"],
)
def test_earlier_data_is_written_back_after_a_failure_elsewhere(
    client, owner, path, earlier, sent, written_back
):
    agent, failing = owner(path), owner("/b")
    edit(client, f"<a>{sent}</a><b/>")
    serve(agent, "get-config", f"<data><a>{earlier}</a></data>")
    serve(failing, "get-config", "<data/>")
    serve(agent, "edit-config")
    serve(failing, "edit-config", ERROR)
    serve(failing, "edit-config")
    got = [serve(agent, "edit-config")]
    while "replace" not in got[-1]:
        got.append(serve(agent, "edit-config"))
    with pytest.raises(Refusal, match="no thanks"):
        client.reply()
    assert got == [f"<a>{config}</a>" for config in written_back]


def test_deleting_a_shared_container_reaches_everyone_under_it(client, owner):
    agents = [owner(f"/users/user[name='{name}']") for name in "ab"]
    edit(client, '<users nc:operation="delete"/>')
    for agent in agents:
        serve(agent, "get-config", "<data/>")
    assert [serve(agent, "edit-config") for agent in agents] == ['<users operation="remove"/>'] * 2
    client.reply()


def test_a_silent_sub_agent_fails_the_edit_before_anything_changes(client, owner):
    agent = owner(ETH9)
    edit(client, ports(port("eth1/2", "never"), port("eth9/1", "never")))
    serve(agent, "get-config", None)
    with pytest.raises(Refusal, match=f"sub-agent#{agent.session_id} .*no answer"):
        client.reply()
    assert description(client, "eth1/2") is None


def test_the_lock_on_running_covers_plain_sub_agents(lab, client, owner):
    agent, holder = owner("users"), lab.connect()
    holder.rpc("<lock><target><running/></target></lock>")
    with pytest.raises(Refusal, match=r"in-use|lock-denied"):
        client.edit("<users>other</users>")
    edit(holder, "<users>holder</users>")
    assert serve(agent, "edit-config") == "<users>holder</users>"
    holder.reply()
    holder.rpc("<unlock><target><running/></target></unlock>")


def test_a_lock_on_running_is_granted_only_once_a_forwarded_edit_has_ended(lab, client, owner):
    agent, holder, other = owner("users"), lab.connect(), lab.connect()
    edit(client, "<users/>")
    request = agent.next_unasked()
    holder.ask("<lock><target><running/></target></lock>")
    wait_for(lambda: other.get("/netconf-state/datastores").find(".//{*}global-lock") is not None)
    granted_early = holder.connection.recv_ready()
    answer(agent, request, "<ok/>")
    client.reply()
    holder.reply()
    holder.rpc("<unlock><target><running/></target></unlock>")
    assert not granted_early


def test_candidate_and_test_only_edits_are_not_forwarded(client, owner):
    owner("users")
    client.edit("<users/>", options="<test-option>test-only</test-option>")
    with pytest.raises(Refusal, match="running only"):
        client.edit("<users/>", "candidate")


def test_a_node_that_no_one_knows_fails_the_whole_edit(client, owner):
    owner("top/users")
    with pytest.raises(Refusal, match="unknown-"):
        client.edit("<top><users/><groups/></top>")
