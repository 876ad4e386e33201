import json
import signal
import socket
from contextlib import contextmanager, nullcontext

import pytest

from tests.harness import Chassis, Refusal, wait_for
from tests.harness.cued_card import CuedCard, ports, stored_speeds

FIRST = 'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="first"'


@contextmanager
def master(root, *arguments):
    with Chassis(root) as chassis:
        chassis.master(*arguments)
        chassis.operator, chassis.address = chassis.connect(), chassis.endpoints["cards"]["socket"]
        yield chassis


@pytest.fixture(scope="module")
def a(tmp_path_factory):
    with master(tmp_path_factory.mktemp("a")) as chassis:
        yield chassis


@pytest.fixture(scope="module")
def b(tmp_path_factory):
    with master(tmp_path_factory.mktemp("b")) as chassis:
        yield chassis


@pytest.fixture
def card(a):
    card = CuedCard(a, f"lc{len(a.processes)}").start()
    card.port = f"{card.name}/1"
    a.operator.edit(ports({card.port: 10}))
    card.settled = card.calls
    yield card
    a.kill(card.name)


@contextmanager
def frozen(chassis):
    chassis.processes["master"].send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        chassis.processes["master"].send_signal(signal.SIGCONT)


def sm(chassis, card, content):
    chassis.operator.edit(
        f'<sm xmlns="urn:cardcage:yang:sm"><card><name>{card.name}</name>{content}</card></sm>'
    )


def row(chassis, attributes=""):
    return f"<controller {attributes}><address>{chassis.address}</address></controller>"


def failover(**leaves):
    names = {name.replace("_", "-"): value for name, value in leaves.items()}
    return f"<failover>{''.join(f'<{name}>{value}</{name}>' for name, value in names.items())}</failover>"


def table(chassis, card):
    found = chassis.operator.get_config(f"/sm/card[name='{card.name}']/controller")
    return [address.text for address in found.iter("{*}address")]


def statuses(chassis, card):
    found = chassis.operator.get(f"/sm/card[name='{card.name}']/controller")
    return [one.findtext("{*}status") for one in found.iter("{*}controller")]


def controller(chassis, *arguments):
    result = chassis.run("controller", *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_cold_backup_takes_over_from_a_frozen_master_and_prefer_hands_the_card_back(a, b, card):
    sm(a, card, row(b) + failover(dead_interval=900))
    wait_for(lambda: statuses(a, card) == ["is-master", "disconnected"])
    with frozen(a):
        b.await_state(card.name, "in-sync")
    assert statuses(b, card) == ["lost-connection", "is-master"]
    assert stored_speeds(b.operator)[card.port] == 10
    a.await_state(card.name, "absent")
    controller(b, "prefer", card.name, a.address)
    a.await_state(card.name, "in-sync")
    assert table(a, card) == [a.address, b.address]
    assert card.calls == card.settled


def test_a_hot_standby_mirrors_the_tables_and_may_write_only_once_the_card_is_moved_to_it(a, b, card):
    sm(a, card, row(b) + failover(mode="hot-standby"))
    wait_for(lambda: table(b, card) == [a.address, b.address])
    assert (b.state(card.name), statuses(a, card)) == ("standby", ["is-master", "associated"])
    with pytest.raises(Refusal, match=card.name):
        sm(b, card, row(b, FIRST))
    sm(a, card, row(b, FIRST))
    b.await_state(card.name, "in-sync")
    wait_for(lambda: table(a, card) == [b.address, a.address] and a.state(card.name) == "standby")
    with pytest.raises(Refusal, match=card.name):
        a.operator.edit(ports({card.port: 20}))
    assert card.calls == card.settled
    b.operator.edit(ports({card.port: 30}))
    assert card.speeds == {card.port: 30}


def test_a_card_moved_out_of_a_pool_remembers_its_chassis_and_cannot_lose_its_last_controller(a, b, card):
    sm(a, card, row(b) + row(a, 'nc:operation="delete"'))
    b.await_state(card.name, "in-sync")
    assert card.calls == card.settled
    with pytest.raises(Refusal, match="the last controller cannot be removed"):
        sm(b, card, row(b, 'nc:operation="delete"'))
    a.kill(card.name)
    b.await_state(card.name, "absent")
    card.start(wait=False)
    b.await_state(card.name, "in-sync")
    assert (table(b, card), a.state(card.name), card.speeds) == ([b.address], "absent", {card.port: 10})


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_controller_is_added_over_ssh_and_takes_over_when_the_primary_is_removed(
    a, b, card, host, tmp_path
):
    if host == "::1":
        try:
            socket.create_server((host, 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
        b = master(tmp_path, "--host", host)
    with b if host == "::1" else nullcontext(b) as other:
        address = f"{'[::1]' if host == '::1' else host}:{other.endpoints['netconf']['port']}"
        controller(a, "add", card.name, address, "--its-dir", other.directory)
        sm(a, card, row(a, 'nc:operation="delete"'))
        other.await_state(card.name, "in-sync")
        (listed,) = json.loads(controller(other, "list", card.name, "--json"))
        assert (listed["address"], listed["status"]) == (address, "is-master")
        assert int(listed["statistics"]["recv-bytes"]) > 0 < int(listed["statistics"]["txmit-packets"])
        assert card.calls == card.settled


@pytest.mark.parametrize("policy", [{"policy": "stop"}, {"timeout": 200}])
def test_a_card_with_no_primary_stops_as_its_policy_says_and_resumes_with_one(a, card, policy):
    sm(a, card, failover(dead_interval=600, **policy))
    with frozen(a):
        wait_for(lambda: card.speeds == {}, "the card to stop")
    wait_for(lambda: card.speeds == {card.port: 10}, "the card to resume")


def test_a_starting_card_passes_over_a_frozen_first_choice(a, b, card):
    sm(a, card, row(b) + failover(dead_interval=900, policy="stop"))
    a.kill(card.name)
    with frozen(a):
        card.start(wait=False)
        b.await_state(card.name, "in-sync")
    assert "no hello came within 1 s" in a.log(card.name)
    # It may have been killed before it saved its copy, and then it brings the port as it first was.
    assert card.speeds == {card.port: stored_speeds(b.operator)[card.port]}
