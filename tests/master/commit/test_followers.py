"""Cards that follow a table, and commits that apply in waves, with real processes."""

import json
import re
import shutil
import signal

import pytest

from backplane.directory import Directory
from tests.harness import REPOSITORY, Chassis, Refusal, wait_for

MODULE = REPOSITORY / "tests/harness/switch_module.py"
VLAN, PORT = "/vlans/vlan[id='{}']".format, "/ports/port[name='{}']".format


def vlans(*entries, more=""):
    return f'<vlans xmlns="urn:example:switch">{more}{"".join(entries)}</vlans>'


def vlan(number, name="", operation="merge", more=""):
    return (
        f'<vlan nc:operation="{operation}"><id>{number}</id><name>{name or f"v{number}"}</name>{more}</vlan>'
    )


def port(name, content):
    return f'<ports xmlns="urn:example:switch"><port><name>{name}</name>{content}</port></ports>'


def ports_of(card):
    return f"/ports/port[starts-with(name,'{card}/')]"


class Switch:
    def __init__(self, chassis, **cards):
        self.chassis, self.cards, self._seen = chassis, cards, 0
        chassis.master("--card-timeout", 1.5)
        for name in cards:
            self.start(name, wait=False)
        for name in cards:
            chassis.await_state(name, "in-sync")
        self.operator = chassis.connect()
        self.edit = self.operator.edit

    def start(self, name, wait=True):
        attributes = (word for item in self.cards[name].items() for word in ("--attribute", "=".join(item)))
        return self.chassis.card(name, "--load", MODULE, *attributes, wait=wait)

    def cue(self, card, what, value):
        (Directory.find(self.chassis.directory).card(card) / what).write_text(value)

    def calls(self):
        """Those since the last look."""
        file = self.chassis.root / "applied"
        lines = file.read_text().splitlines() if file.exists() else []
        new, self._seen = lines[self._seen :], len(lines)
        return [json.loads(line) for line in new]

    def applied(self):
        return [(call["card"], *map(tuple, call["changes"])) for call in self.calls()]

    def by_card(self):
        return {card: changes for card, *changes in self.applied()}

    def clear(self):
        for name in self.cards:
            for what in ("refuse", "fail"):
                self.cue(name, what, "")
        tops = ("ports", "vlans")
        self.edit("".join(f'<{top} xmlns="urn:example:switch" nc:operation="remove"/>' for top in tops))
        for name in self.cards:
            self.chassis.await_state(name, "in-sync")
        self.calls()


@pytest.fixture(scope="module")
def started(shared_chassis):
    """`a` owns the table. `b` follows it and `c` does not; both own ports. `d` follows it and adds LLDP."""
    return Switch(
        shared_chassis,
        a={"owns": "/vlans"},
        b={"owns": ports_of("b"), "follows": "/vlans"},
        c={"owns": ports_of("c")},
        d={"follows": f"/vlans {ports_of('c')}/lldp", "models": "switch lldp"},
    )


@pytest.fixture
def switch(started):
    started.clear()
    return started


def test_owner_and_followers_apply_in_one_commit_and_know_the_caller_and_the_table(switch):
    switch.edit(vlans(vlan(10)))
    assert sorted((c["card"], c["changes"], c["caller"], c["vlans"]) for c in switch.calls()) == [
        (card, [[f"{VLAN(10)}/name", "v10"]], "admin", [10]) for card in "abd"
    ]
    assert switch.chassis.status("b", "follows") == "/vlans"


def test_a_followers_refusal_stops_the_commit_and_its_failure_undoes_it(switch):
    switch.cue("d", "refuse", "bad")
    with pytest.raises(Refusal, match=r"d refused .*admin may not set bad"):
        switch.edit(vlans(vlan(10, "bad")))
    assert switch.applied() == []
    switch.cue("d", "fail", "v10")
    with pytest.raises(Refusal, match="the bus is stuck"):
        switch.edit(vlans(vlan(10)))
    assert switch.by_card() == {card: [(f"{VLAN(10)}/name", None), (VLAN(10), None)] for card in "abd"}


@pytest.mark.parametrize("away", [signal.SIGKILL, signal.SIGSTOP], ids=["absent", "silent"])
def test_a_follower_that_is_away_is_pending_and_catches_up(switch, away):
    switch.edit(vlans(vlan(10)))
    switch.calls()
    process = switch.chassis.processes["b"]
    process.send_signal(away)
    switch.edit(vlans(vlan(10, operation="delete"), vlan(20)))
    assert switch.chassis.status("b", "pending") == "true" and "b" not in switch.by_card()
    with pytest.raises(Refusal, match=r"b cannot take|b failed"):
        switch.edit(port("b/1", ""))
    if away is signal.SIGKILL:
        process.wait()
        switch.start("b")
    process.send_signal(signal.SIGCONT)
    wait_for(lambda: switch.chassis.status("b", "pending") == "false")
    *_, last = switch.calls()
    assert (last["card"], last["vlans"], last["caller"]) == ("b", [20], None)
    assert [VLAN(10), None] in last["changes"]


def test_a_follower_that_refuses_what_it_missed_names_the_path_and_blocks_nothing(switch):
    switch.chassis.kill("d")
    switch.edit(vlans(vlan(10, "bad")))
    switch.cue("d", "refuse", "bad")
    switch.start("d", wait=False)
    switch.chassis.await_state("d", "out-of-sync")
    assert VLAN(10) in switch.chassis.status("d", "problem")
    switch.edit(vlans(vlan(20)))
    switch.edit(vlans(vlan(10, "good")))
    switch.chassis.await_state("d", "in-sync")
    assert [call["vlans"] for call in switch.calls() if call["card"] == "d"][-1] == [10, 20]


def test_a_reference_across_cards_is_moved_in_waves_and_undone_backwards(switch):
    switch.edit(vlans(vlan(10)) + port("c/1", "<vlan>10</vlan>"))
    assert [card for card, *_ in switch.applied() if card in "ac"] == ["a", "c"]
    move = vlans(vlan(10, operation="delete"), vlan(20)) + port("c/1", "<vlan>20</vlan>")
    make, change = ("a", (f"{VLAN(20)}/name", "v20")), ("c", (f"{PORT('c/1')}/vlan", 20))
    remove = ("a", (f"{VLAN(10)}/name", None), (VLAN(10), None))
    switch.cue("a", "fail", "None")
    with pytest.raises(Refusal, match="the bus is stuck"):
        switch.edit(move)
    switch.cue("a", "fail", "")
    assert [call for call in switch.applied() if call[0] in "ac"][:6] == [
        *(make, change, remove),
        ("a", (f"{VLAN(10)}/name", "v10")),
        ("c", (f"{PORT('c/1')}/vlan", 10)),
        ("a", (f"{VLAN(20)}/name", None), (VLAN(20), None)),
    ]
    switch.chassis.await_state("a", "in-sync")
    switch.calls()
    switch.edit(move)
    assert [(call["card"], call["vlans"]) for call in switch.calls() if call["card"] in "ac"] == [
        ("a", [10, 20]),
        ("c", None),
        ("a", [20]),
    ]


def test_a_card_that_holds_both_ends_orders_them_in_one_batch(switch):
    switch.edit(port("b/1", "<vlan>10</vlan>") + vlans(vlan(10), more="<jumbo>true</jumbo>"))
    (call,) = (call for call in switch.calls() if call["card"] == "b")
    paths = [path for path, _ in call["changes"]]
    assert paths.index(f"{VLAN(10)}/name") < paths.index(f"{PORT('b/1')}/vlan")
    assert sorted(call["defaults"]) == ["mtu", "speed"]  # the first by a `when` that reads followed data


def test_an_augment_goes_to_the_follower_that_implements_it_and_to_no_one_else(switch):
    lldp = '<lldp xmlns="urn:example:lldp"><interval>5</interval></lldp>'
    switch.edit(port("c/1", f"<speed>1</speed>{lldp}"))
    told = switch.by_card()
    assert told["d"] == [(f"{PORT('c/1')}/lldp/interval", 5)]
    assert not any("lldp" in path for path, _ in told["c"])
    with pytest.raises(Refusal, match=r"b refused .*/lldp/interval: it does not implement example-lldp"):
        switch.edit(port("b/1", lldp))


def test_protected_data_reaches_a_follower_only_while_that_is_granted(switch):
    def grant(value):
        setting = f"<card><name>b</name><follow-protected>{value}</follow-protected></card>"
        switch.edit(f'<cardcage xmlns="urn:cardcage:yang:chassis">{setting}</cardcage>')
        switch.chassis.await_state("b", "in-sync")

    switch.edit(vlans(vlan(10, more="<key>k</key>")))
    assert [card for card, *changes in switch.applied() if (f"{VLAN(10)}/key", "k") in changes] == ["a"]
    grant("true")
    assert switch.applied() == [("b", (f"{VLAN(10)}/key", "k"))]
    grant("false")
    assert switch.applied() == [("b", (f"{VLAN(10)}/key", None))]


@pytest.mark.parametrize(
    ("path", "why"),
    [
        ("/vault", "default-deny-all"),
        ("/sm", "the master's own"),
        ("/vlans/nothing", "module switch: .*nothing"),
    ],
)
def test_what_may_not_be_followed_is_refused_at_once(switch, path, why):
    result = switch.chassis.run("card", "--name", "e", "--load", MODULE, "--attribute", f"follows={path}")
    assert result.returncode == 1 and path in result.stderr
    assert re.search(why, result.stderr)


def test_a_rule_points_a_port_at_a_followed_entry_and_reads_one(switch):
    switch.edit(vlans(vlan(10, "guest")) + port("b/1", ""))
    switch.calls()
    rule = f"<name>r</name><when>label == 'guest'</when><card>b</card><set><path>{PORT('b/1')}/vlan</path>"
    parameter = f"<parameter><name>label</name><state>{VLAN(10)}/name</state></parameter>"
    rules = '<rules xmlns="urn:cardcage:yang:rules"{}</rules>'.format
    switch.edit(rules(f">{parameter}<rule>{rule}<value>10</value></set></rule>"))
    assert switch.applied() == [("b", (f"{PORT('b/1')}/vlan", 10))]
    switch.edit(vlans(vlan(10, operation="delete")))
    assert switch.by_card()["b"][0] == (f"{PORT('b/1')}/vlan", None)
    switch.edit(rules(' nc:operation="delete">'))


def test_a_follower_that_is_loaded_gets_the_table_and_gives_it_up_when_unloaded(switch):
    switch.edit(vlans(vlan(10)))
    modules = Directory.find(switch.chassis.directory).card("c") / "modules"
    shutil.copytree(
        MODULE.parent, modules, ignore=lambda _, names: [n for n in names if "example-s" not in n]
    )
    shutil.copy(MODULE, modules / "extra.py")
    switch.calls()
    parameters = ("--parameter", "module=extra", "--parameter", "follows=/vlans", "--parameter", "owns=")
    loaded = switch.chassis.run("module", "load", "c", "extra", *parameters)
    assert loaded.returncode == 0, loaded.stderr
    assert switch.applied() == [("c", (f"{VLAN(10)}/name", "v10"))]
    unloaded = switch.chassis.run("module", "unload", "c", "extra")
    assert unloaded.returncode == 0, unloaded.stderr
    assert switch.applied() == [("c", (f"{VLAN(10)}/name", None), (VLAN(10), None))]
    switch.edit(vlans(vlan(20)))
    assert "c" not in switch.by_card()


SLOW_TO_LOAD = """
import time
Path("loading").touch()
while Path("loading").exists():
    time.sleep(0.01)
"""


def test_a_follower_gets_what_was_stored_while_it_was_being_loaded(switch):
    modules, loading = (
        Directory.find(switch.chassis.directory).card("c") / "modules",
        switch.chassis.root / "loading",
    )
    modules.mkdir(exist_ok=True)
    shutil.copy(MODULE.with_name("example-switch.yang"), modules)
    (modules / "slow.py").write_text(MODULE.read_text() + SLOW_TO_LOAD)
    parameters = ("--parameter", "module=slow", "--parameter", "follows=/vlans", "--parameter", "owns=")
    load = switch.chassis.start("load", "module", "load", "c", "slow", *parameters)
    wait_for(loading.exists)
    switch.edit(vlans(vlan(10)))
    loading.unlink()
    assert load.wait() == 0, switch.chassis.log("load")
    switch.chassis.await_state("c", "in-sync")
    told = switch.by_card().get("c")
    assert switch.chassis.run("module", "unload", "c", "slow").returncode == 0
    assert told == [(f"{VLAN(10)}/name", "v10")]


@pytest.mark.parametrize("how", ["cancel-commit", "rollback"])
def test_a_move_is_rolled_back_in_waves_and_without_an_absent_follower(switch, how):
    switch.edit(vlans(vlan(10)) + port("c/1", "<vlan>10</vlan>"))
    move = vlans(vlan(10, operation="delete"), vlan(20)) + port("c/1", "<vlan>20</vlan>")
    switch.edit(move, target="running" if how == "rollback" else "candidate")
    if how == "cancel-commit":
        switch.operator.rpc("<commit><confirmed/></commit>")
    switch.chassis.kill("d")
    switch.calls()
    if how == "cancel-commit":
        switch.operator.rpc("<cancel-commit/>")
    else:
        asked = switch.operator.rpc('<get-history xmlns="urn:cardcage:yang:history"/>')
        history = asked.iter("{*}number")
        number = f"<number>{max(int(found.text) for found in history)}</number>"
        switch.operator.rpc(f'<rollback xmlns="urn:cardcage:yang:history">{number}</rollback>')
    switch.start("d")
    calls = [(call["card"], call["vlans"]) for call in switch.calls()]
    assert [(card, sorted(ids or ())) for card, ids in calls if card in "ac"] == [
        ("a", [10, 20]),
        ("c", []),
        ("a", [10]),
    ]
    assert {card: ids for card, ids in calls if card in "bd"} == {"b": [10], "d": [10]}


def test_forgetting_a_pending_follower_leaves_the_table_and_it_can_join_again(switch):
    switch.edit(vlans(vlan(10)))
    switch.chassis.kill("d")
    switch.edit(vlans(vlan(10, operation="delete"), vlan(20)))
    switch.calls()
    switch.operator.rpc('<forget-card xmlns="urn:cardcage:yang:chassis"><name>d</name></forget-card>')
    assert switch.chassis.state("d") is None and switch.calls() == []
    switch.start("d")
    assert [(call["card"], call["vlans"]) for call in switch.calls()][-1] == ("d", [20])
    assert switch.chassis.status("d", "pending") == "false"


@pytest.mark.parametrize("old", [10, 30], ids=["the rule changes", "the rule waits for its vlan"])
def test_a_rule_and_a_move_in_waves_and_their_undo_leave_no_port_on_a_missing_vlan(switch, old):
    def rule(number):
        action = f"<set><path>{PORT('b/2')}/vlan</path><value>{number}</value></set>"
        body = f"<rule><name>r</name><when>true</when><card>b</card>{action}</rule>"
        return f'<rules xmlns="urn:cardcage:yang:rules" nc:operation="replace">{body}</rules>'

    def look():
        for path, value in (c for card, *changes in switch.applied() if card == "b" for c in changes):
            held[path] = value
            assert all(held.get(f"{VLAN(v)}/name") for at, v in held.items() if at.endswith("/vlan") and v)
        return held[f"{PORT('b/1')}/vlan"], held[f"{PORT('b/2')}/vlan"]

    held = {}
    switch.edit(vlans(vlan(10), vlan(30)) + port("b/1", "<vlan>10</vlan>") + port("b/2", "") + rule(old))
    switch.edit(vlans(vlan(30, operation="delete")))
    assert look() == (before := (10, 10 if old == 10 else None))
    table = vlans(vlan(10, operation="delete"), vlan(20), vlan(30))  # 30 comes in the last wave
    move = table + port("b/1", "<vlan>20</vlan>") + rule(30)
    try:
        switch.cue("a", "fail", "None")
        with pytest.raises(Refusal, match="the bus is stuck"):
            switch.edit(move)
        assert look() == before
        switch.cue("a", "fail", "")
        switch.chassis.await_state("a", "in-sync")
        switch.edit(move)
        assert look() == (20, 30)
    finally:
        switch.edit('<rules xmlns="urn:cardcage:yang:rules" nc:operation="delete"/>')


def test_an_absent_follower_that_loses_a_rule_in_the_same_commit_fails_no_edit_of_the_table(switch):
    def nacm(action):
        rule = f"<rule><name>all</name><action>{action}</action></rule>"
        group = "<groups><group><name>g</name><user-name>kim</user-name></group></groups>"
        rules = f"<rule-list><name>g</name><group>g</group>{rule}</rule-list>"
        return f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm">{group}{rules}</nacm>'

    switch.operator.rpc(
        '<set-user xmlns="urn:cardcage:yang:chassis"><name>kim</name><password>pw</password></set-user>'
    )
    switch.edit(nacm("permit") + port("b/1", ""))
    action = f"<set><path>{PORT('b/1')}/speed</path><value>1</value></set>"
    rule = f"<rule><name>r</name><when>true</when><card>b</card>{action}</rule>"
    switch.chassis.connect(user="kim", password="pw").edit(
        f'<rules xmlns="urn:cardcage:yang:rules">{rule}</rules>'
    )
    switch.chassis.kill("b")
    switch.chassis.await_state("b", "absent")
    try:
        switch.edit(nacm("deny") + vlans(vlan(10)))
    finally:
        switch.start("b")
        switch.edit('<rules xmlns="urn:cardcage:yang:rules" nc:operation="delete"/>')
    assert [call["vlans"] for call in switch.calls() if call["card"] == "b"][-1] == [10]


def test_followed_data_is_saved_and_moves_with_its_card_to_a_new_master(tmp_path):
    card = {"owns": ports_of("b"), "follows": "/vlans"}
    with Chassis(tmp_path) as chassis:
        Switch(chassis, b=card).edit(vlans(vlan(10)) + port("b/1", "<vlan>10</vlan>"))
    for file in (*chassis.directory.glob("store.*"), chassis.directory / "has_store"):
        file.unlink()
    with Chassis(tmp_path) as chassis:
        stored = Switch(chassis, b=card).operator.get_config("/vlans | /ports")
        assert [stored.findtext(f".//{{*}}{path}") for path in ("vlan/{*}name", "port/{*}vlan")] == [
            "v10",
            "10",
        ]
