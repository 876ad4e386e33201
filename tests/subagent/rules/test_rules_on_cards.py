import json
import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from lxml import etree

from cardcage.client.rule_files import rules_edit
from tests.harness import PATIENT, REPOSITORY, Refusal, wait_for
from tests.harness.cued_card import ports
from tests.harness.cued_module import TOO_FAST
from tests.harness.rule_bench import RuleBench

EXAMPLES = REPOSITORY / "examples/rules"
SWITCHES = "[parameters.a]\nvalue = false\n[parameters.b]\nvalue = false\n"
BARE = {"lc1/1": 1}


@pytest.fixture(scope="module")
def shared(shared_chassis):
    return RuleBench(shared_chassis, *PATIENT)


@pytest.fixture
def bench(shared):
    yield shared
    shared.clear()
    shared.heat(shared.lc1, 40)
    assert (shared.lc1.speeds, shared.lc2.speeds) == (BARE, {"lc2/1": 1})


def rule(name, when="true", speeds=None, more='cards = ["lc1"]', priority=0, sets=None):
    sets = sets or {f"/ports/port[name='{{card}}/{n}']/speed": s for n, s in (speeds or {2: 7}).items()}
    actions = ", ".join(f'"{path}" = {json.dumps(value)}' for path, value in sets.items())
    return f'[[rule]]\nname = "{name}"\nwhen = "{when}"\npriority = {priority}\n{more}\nset = {{{actions}}}\n'


def written(bench, selection=None):
    return etree.tostring(bench.operator.get_config(selection))


def test_the_maintenance_example_drains_every_card_and_shows_as_the_origin_only(bench):
    before, hear = written(bench, "/interfaces"), bench.listen()
    bench.apply((EXAMPLES / "maintenance.toml").read_text())
    assert bench.port("eth1/1") == "up"
    assert bench.chassis.run("rule", "set", "maintenance", "true").returncode == 0
    assert [bench.port(name) for name in ("eth1/1", "eth2/1", "eth1/2")] == ["down", "down", "up"]
    assert {hear(), hear()} == {("activated", card, "drain", None) for card in ("lc1", "lc2")}
    assert written(bench, "/interfaces") == before
    leaf = bench.operator.rpc("""<get-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"
      xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores"><datastore>ds:operational</datastore>
      <xpath-filter>/interfaces/interface[name='eth1/1']</xpath-filter><with-origin/></get-data>""").find(
        ".//{*}enabled"
    )
    notes = {etree.QName(name).localname: text.rpartition(":")[2] for name, text in leaf.items()}
    assert (leaf.text, notes) == ("false", {"origin": "rule", "source": "drain"})
    bench.set("maintenance", "false")
    assert hear()[::3] == ("deactivated", "its condition is false")
    assert bench.port("eth1/1") == "up"


def test_the_time_window_example_follows_the_clock_in_its_zone(bench):
    def expected():
        now = datetime.now(ZoneInfo("Europe/Paris"))
        return "up" if now.isoweekday() < 6 and 8 <= now.hour < 18 else "down"

    text = (EXAMPLES / "time-window.toml").read_text()
    bench.apply(text)
    wait_for(lambda: bench.port("eth1/2") == bench.port("eth2/2") == expected())
    bench.apply(re.sub('when = "(.*)"', r'when = "not (\1)"', text))
    wait_for(lambda: bench.port("eth1/2") == bench.port("eth2/2") != expected())


def test_the_loser_is_wholly_inactive_and_returns_when_the_winner_leaves(bench):
    bench.apply(SWITCHES, rule("low", "a", {2: 5, 3: 5}), rule("high", "b", {2: 9}, priority=1))
    bench.set("a", "true")
    assert bench.lc1.speeds == BARE | {"lc1/2": 5, "lc1/3": 5}
    bench.set("b", "true")
    assert bench.lc1.speeds == BARE | {"lc1/2": 9}
    assert (bench.told("low"), bench.told("low", "held-by")) == ("outranked", "high")
    explained = bench.chassis.run("rule", "explain", "low").stdout
    assert re.search("lc1 +inactive +a=true +the rule high has a higher priority", explained)
    bench.remove("rule", "high")
    assert bench.lc1.speeds == BARE | {"lc1/2": 5, "lc1/3": 5}


def test_a_direct_setting_holds_the_whole_rule_back_until_it_goes(bench):
    bench.apply(rule("r", speeds={2: 5, 3: 5}))
    bench.operator.edit(ports({"lc1/2": 8}))
    assert bench.lc1.speeds == BARE | {"lc1/2": 8}
    assert (bench.told("r"), bench.told("r", "held-by")) == ("overruled", "/ports/port[name='lc1/2']/speed")
    bench.operator.edit(ports({"lc1/2": None}))
    assert bench.lc1.speeds == BARE | {"lc1/2": 5, "lc1/3": 5}


def test_a_rule_that_the_module_refuses_makes_way_for_a_weaker_one(bench):
    hear = bench.listen()
    bench.apply(rule("fast", speeds={2: TOO_FAST, 3: 1}, priority=1), rule("slow"))
    assert bench.lc1.speeds == BARE | {"lc1/2": 7}
    events = {event[2]: event for event in (hear(), hear())}
    assert events["fast"][0] == bench.told("fast") == "failed"
    assert "too fast" in events["fast"][3]


def test_a_failed_apply_leaves_the_card_as_it_was_until_the_rule_is_true_anew(bench):
    bench.apply(SWITCHES, rule("r", "a"))
    hear = bench.listen()
    bench.lc1.cue("apply", "raise")
    bench.set("a", "true")
    event, _, _, reason = hear()
    assert (event, bench.lc1.speeds) == ("failed", BARE)
    assert "raised on cue" in reason
    bench.set("a", "false")
    bench.set("a", "true")
    assert bench.lc1.speeds == BARE | {"lc1/2": 7}


def test_a_rule_that_cannot_be_switched_off_says_so_each_time(bench):
    bench.apply(SWITCHES, rule("r", "a"))
    bench.set("a", "true")
    hear = bench.listen()
    for _ in range(2):
        bench.lc1.cue("apply", "raise")
        bench.set("a", "false")
        assert "cannot be deactivated" in hear()[3]
        assert (bench.told("r"), bench.lc1.speeds) == ("active", BARE | {"lc1/2": 7})
        bench.set("a", "true")


def test_a_rule_is_inactive_while_it_would_make_the_card_invalid(bench):
    def interface(how, content=""):
        entry = f'<interface nc:operation="{how}"><name>eth1/99</name>{content}</interface>'
        return f'<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">{entry}</interfaces>'

    bench.apply(rule("r", sets={"/interfaces/interface[name='eth1/99']/enabled": False}))
    assert "would be invalid" in bench.told("r", "reason")
    kind = '<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:ethernetCsmacd</type>'
    bench.operator.edit(interface("create", kind))
    assert bench.port("eth1/99") == "down"
    bench.operator.edit(interface("delete"))
    assert (bench.told("r"), bench.port("eth1/99")) == ("failed", None)


def test_a_condition_that_cannot_be_evaluated_says_why(bench):
    bench.apply(SWITCHES, rule("r", "1 / a > 0"))
    assert (bench.told("r"), bench.told("r", "reason")) == ("unevaluable", "it divides by zero")


def test_a_rule_waits_out_its_hold_time(bench):
    bench.apply(rule("long", more='hold_on = "1h"'), rule("short", speeds={3: 3}, more='hold_on = "50ms"'))
    wait_for(lambda: bench.told("short") == "active")
    assert (bench.told("long"), bench.lc1.speeds) == ("holding", BARE | {"lc1/3": 3})


@pytest.mark.parametrize(
    "change",
    [rule("new", speeds={3: 3}), rule("r", "not a", {2: 8}), "[parameters.a]\nvalue = true", None],
    ids=["new rule", "other actions", "parameter", "direct setting"],
)
def test_a_commit_that_is_undone_leaves_the_rules_as_they_were(bench, change):
    bench.apply(SWITCHES, rule("r", "not a"))
    before = written(bench)
    bench.lc2.cue("apply", "raise")
    edit = bench.edit_of(change) + ports({"lc2/1": 2}) if change else ports({"lc1/2": 3, "lc2/1": 2})
    with pytest.raises(Refusal, match="lc2"):
        bench.operator.edit(edit)
    assert (written(bench), bench.lc1.speeds) == (before, BARE | {"lc1/2": 7})
    assert (bench.told("r"), bench.told("new")) == ("active", None)


def card_table(content, card="lc1"):
    return f'<sm xmlns="urn:cardcage:yang:sm"><card><name>{card}</name>{content}</card></sm>'


def attribute(name, value=None):
    how, content = ("merge", f"<value>{value}</value>") if value else ("remove", "")
    return card_table(f'<attribute nc:operation="{how}"><name>{name}</name>{content}</attribute>')


def test_attributes_choose_the_cards_also_when_they_change(bench):
    bench.apply(rule("r", more='attributes = { role = "spine" }'))
    assert (bench.lc1.speeds, bench.lc2.speeds["lc2/2"]) == (BARE, 7)
    bench.operator.edit(attribute("role", "spine"))
    assert bench.lc1.speeds == BARE | {"lc1/2": 7}
    bench.operator.edit(attribute("role"))
    assert (bench.lc1.speeds, bench.told("r")) == (BARE, None)


def test_a_parameter_is_read_at_once_when_an_attribute_moves_its_path(bench):
    bench.operator.edit(attribute("role", "9"))
    parameter = """[parameters.s]\nstate = "/ports/port[name='lc1/{role}']/applied-speed"\nevery = "1h"\n"""
    bench.apply(parameter, rule("r", "s == 1"))
    assert bench.told("r") == "unevaluable"
    bench.operator.edit(attribute("role", "1"))
    assert bench.told("r") == "active"
    bench.clear()
    bench.operator.edit(attribute("role"))


def test_a_full_card_refuses_the_rule_that_does_not_fit(bench):
    bench.apply(*(rule(name, more="") for name in "xyz"))
    with pytest.raises(Refusal, match="rule extra: lc2 has room for 3 rules, not 4"):
        bench.apply(rule("extra", more=""))
    assert bench.told("extra") is None


def raw(content):
    return rules_edit(f"<rule><name>bad</name>{content}</rule>")


def bad_action(path, value=1):
    return rule("bad", sets={path: value})


ACTION = "<set><path>/ports/port[name='lc1/4']/speed</path><value>1</value></set>"
REFUSALS = [
    ("condition-missing", raw(ACTION)),
    ("actions-missing", raw("<when>true</when>")),
    ("condition-malformed", raw(f"<when>1 +</when>{ACTION}")),
    ("condition-unsupported", raw(f"<when>{'1 + ' * 300}1</when>{ACTION}")),
    ("unknown-parameter", rule("bad", "nothing > 1")),
    ("unknown-card", rule("bad", more='cards = ["lc9"]')),
    ("conflict", rule("bad", "false", {2: 8})),
    ("bad-action", bad_action("/ports/port[name='lc2/2']/speed")),
    ("bad-action", bad_action("/ports/port[name='lc1/4']/speed", "fast")),
    ("bad-action", bad_action("/ports/port[name='lc1/4']/colour")),
    ("bad-action", bad_action("/ports/port[name='lc1/4']/applied-speed")),
    ("bad-action", bad_action("/ports/port[name='lc1/{nothing}']/speed")),
    ("bad-action", bad_action("/ports/port/speed")),
    ("bad-action", bad_action("/sm/card[name='lc1']/attribute[name='x']/value")),
    ("bad-parameter", '[parameters.bad]\nclock = "weekday"\nzone = "Mars/Olympus"'),
    ("bad-parameter", '[parameters.bad]\nstate = "/nothing"\n' + rule("user", "bad")),
    ("no-room", '[parameters.bad]\nclock = "weekday"\nzone = "UTC"\nevery = "10ms"\n' + rule("user", "bad")),
]


@pytest.mark.parametrize(("cause", "bad"), REFUSALS, ids=[cause for cause, _ in REFUSALS])
def test_a_refusal_names_the_culprit_and_nothing_is_installed(bench, cause, bad):
    before = written(bench, "/rules")
    if bad.startswith("<"):
        edit = bench.edit_of(rule("good")).removesuffix("</rules>") + bad.partition(">")[2]
    else:
        edit = bench.edit_of(rule("good") + bad)
    with pytest.raises(Refusal, match=r"\bbad\b") as refusal:
        bench.operator.edit(edit)
    assert refusal.value.app_tag == cause
    assert (written(bench, "/rules"), bench.lc1.speeds) == (before, BARE)


def test_a_parameter_in_use_and_an_unknown_rule_cannot_be_removed(bench):
    bench.apply(SWITCHES, rule("r", "a"))
    with pytest.raises(Refusal, match="parameter a: the rule r uses it"):
        bench.remove("parameter", "a")
    with pytest.raises(Refusal, match="data-missing") as refusal:
        bench.remove("rule", "nothing")
    assert "nothing" in refusal.value.path


def test_a_dry_run_shows_what_would_change_and_changes_nothing(bench):
    before = written(bench)
    bench.edit_of(rule("r", more='hold_on = "1h"') + rule("idle", "false"))
    shown = bench.chassis.run("rule", "apply", "rules.toml", "--dry-run").stdout.partition("On lc1:")[2]
    assert "the rule r would be active" in shown
    assert "the rule idle would be inactive: its condition is false" in shown
    assert re.search(r"lc1/2.*7", shown)
    assert (written(bench), bench.lc1.speeds) == (before, BARE)


def test_loading_and_unloading_a_module_leaves_an_active_rule_undisturbed(bench):
    bench.apply(rule("r"))
    calls, count = bench.lc1.calls, bench.told("r", "activations")
    for how in ("create", "delete"):
        bench.operator.edit(card_table(f'<lfb-load nc:operation="{how}"><name>sim-optics</name></lfb-load>'))
        assert (bench.told("r"), bench.told("r", "activations")) == ("active", count)
    assert bench.lc1.calls == calls


def test_the_shed_load_example_acts_with_no_master_also_after_the_card_restarts(bench):
    def logged(event):
        return bench.chassis.log("lc1").count(f"rule shed-load {event}")

    began = datetime.now(UTC)
    bench.apply((EXAMPLES / "shed-load.toml").read_text())
    saved = list(bench.lc1.directory.glob("card.db*"))
    wait_for(lambda: any(b"shed-load" in f.read_bytes() for f in saved), "a copy", 10)
    bench.chassis.kill("master")
    bench.heat(bench.lc1, 90)
    wait_for(lambda: logged("activated") == 1, "the rule to act", 15)
    bench.chassis.kill("lc1")
    bench.start_card("lc1")
    wait_for(lambda: logged("activated") == 2, "the rule to act again", 15)
    back = datetime.now(UTC)
    bench.start_master()
    assert (bench.port("eth1/48"), bench.port("eth2/48")) == ("down", "up")
    assert datetime.fromisoformat(bench.port("eth1/48", "last-change")) < back
    assert (bench.told("shed-load"), bench.told("shed-load", "activations")) == ("active", "1")
    hear = bench.listen(f"<startTime>{began.isoformat()}</startTime>")
    assert hear() == ("activated", "lc1", "shed-load", None)
    bench.heat(bench.lc1, 40)
    bench.await_port("eth1/48", "up")
