"""The LFBLoad, Debug and AttributeValues tables of real cards. Each test has modules of its own."""

import shutil

import pytest
from lxml import etree

from tests.harness import PATIENT, Refusal, wait_for

DELETE = ' nc:operation="delete"'
YANG = """module {name} {{ yang-version 1.1; namespace "urn:{name}"; prefix {name}; revision 2026-01-0{major};
  container {name} {{ list slot {{ key card; leaf card {{ type string; }}
    leaf speed {{ type {type}; }} }} }} }}"""
CODE = """from subagent import Module
def create(card):
    module = Module("{name}", "{major}/{name}.yang", f"/{name}/slot[card='{{card.name}}']",
                    version="{major}.0", **{options})
    def note(what):
        with (card.directory / "calls").open("a") as file:
            print("{name}", "{major}", what, file=file)
    module.start(lambda: (note("start"), {start}))
    module.stop(lambda: note("stop"))
    @module.apply
    def apply(changes):
        for change in changes:
            if change.path.name == "speed":
                note(change.after)
                module.log.debug("speed %s %s %s", change.after, card.attributes.get("rack"), card.parameters)
    return module
"""


class Bench:
    def __init__(self, chassis, options=PATIENT):
        self.chassis, self.modules = chassis, chassis.root / "modules"
        self.modules.mkdir()
        chassis.master(*options)
        for card in "ab":
            self.start(card, wait=False)
        self.settle()

    def start(self, card, wait=True):
        self.chassis.card(card, "--module-dir", self.modules, wait=wait)

    def settle(self):
        for card in "ab":
            self.chassis.await_state(card, "in-sync")
        self.operator = self.chassis.connect()

    def offer(self, name, major=1, type="uint8", start="None", **options):
        (self.modules / str(major)).mkdir(exist_ok=True)
        (self.modules / f"{major}/{name}.yang").write_text(YANG.format(name=name, major=major, type=type))
        code = CODE.format(name=name, major=major, start=start, options=options)
        (self.modules / f"{name}@{major}.0.py").write_text(code)

    def edit(self, *parts, **options):
        self.operator.edit("".join(parts), **options)

    def calls(self, *names, card="a"):
        file = self.chassis.directory / "cards" / card / "calls"
        lines = file.read_text().splitlines() if file.exists() else []
        return [line for line in lines if line.split()[0] in names]

    def library(self):
        return self.operator.get("/yang-library/content-id").findtext(".//{*}content-id")

    def offered(self):
        return self.texts("/yang-library/module-set/module/name", "name")

    def texts(self, path, leaf):
        return [one.text for one in self.operator.get(path).iter(f"{{*}}{leaf}")]

    def snapshot(self):
        classes = self.texts("/sm/card/status/supported-lfb", "name")
        return etree.tostring(self.operator.get_config()), self.library(), classes, self.chassis.state("a")

    def refuses(self, message, *parts):
        before = self.snapshot()
        with pytest.raises(Refusal, match=message):
            self.edit(*parts)
        assert self.snapshot() == before


def sm(*rows, cards="a"):
    entries = "".join(f"<card><name>{card}</name>{''.join(rows)}</card>" for card in cards)
    return f'<sm xmlns="urn:cardcage:yang:sm">{entries}</sm>'


def row(name, how="", **leaves):
    inner = "".join(f"<{leaf}>{value}</{leaf}>" for leaf, value in leaves.items())
    return f"<lfb-load{how}><name>{name}</name>{inner}</lfb-load>"


def speed(name, value, card="a"):
    return f'<{name} xmlns="urn:{name}"><slot><card>{card}</card><speed>{value}</speed></slot></{name}>'


def no_data(name):
    return f'<{name} xmlns="urn:{name}"{DELETE}/>'


def debug(module, file="debug.log"):
    return f"<debug><module>{module}</module><level>debug</level><file>{file}</file></debug>"


def attribute(name, value):
    return f"<attribute><name>{name}</name><value>{value}</value></attribute>"


@pytest.fixture(scope="module")
def bench(shared_chassis):
    return Bench(shared_chassis)


def listener(bench):
    wire = bench.chassis.connect()
    wire.rpc('<create-subscription xmlns="urn:ietf:params:xml:ns:netconf:notification:1.0"/>')

    def hear(*events):
        heard = {}
        while heard.keys() != set(events):
            message = wire.next_unasked()
            heard |= {e: found for e in events if (found := message.find(f".//{{*}}{e}")) is not None}
        return heard

    return hear


def test_a_load_is_served_and_announced_at_once_and_disturbs_no_other_module(bench):
    bench.offer("calm"), bench.offer("fresh")
    bench.edit(sm(row("calm")))
    bench.edit(speed("calm", 1))
    library, hear = bench.library(), listener(bench)
    bench.edit(sm(row("fresh"), cards="ab"))
    assert bench.library() != library and "fresh" in bench.offered()
    assert hear("lfb-loaded", "yang-library-update")["lfb-loaded"].findtext("{*}row/{*}name") == "fresh"
    bench.edit(speed("fresh", 2, "b"))
    assert bench.calls("fresh", card="b") == ["fresh 1 start", "fresh 1 2"]

    bench.edit(sm(row("fresh", DELETE)))
    assert "fresh" in bench.offered()
    bench.edit(no_data("fresh"), sm(row("fresh", DELETE), cards="b"))
    assert hear("lfb-unloaded")["lfb-unloaded"].findtext("{*}row/{*}name") == "fresh"
    assert bench.calls("fresh", card="b")[2:] == ["fresh 1 None", "fresh 1 stop"]
    assert bench.library() == library
    assert bench.calls("calm") == ["calm 1 start", "calm 1 1"]


def test_a_controller_row_is_announced_when_it_comes_and_goes(bench):
    address, hear = str(bench.chassis.root / "absent.sock"), listener(bench)
    for how, event in (("", "ce-added"), (DELETE, "ce-deleted")):
        bench.edit(sm(f"<controller{how}><address>{address}</address></controller>"))
        assert hear(event)[event].findtext("{*}row/{*}address") == address


def test_a_module_stays_while_it_is_needed_and_starts_before_those_that_need_it(bench):
    bench.offer("base"), bench.offer("above", requires=["base"])
    bench.refuses("above depends on base", sm(row("above")))
    bench.edit(sm(row("above"), row("base")))
    bench.refuses("above depends on base", sm(row("base", DELETE)))
    bench.edit(speed("above", 1))
    bench.refuses("configuration depends on above", sm(row("above", DELETE)))
    bench.edit(no_data("above"), sm(row("base", DELETE), row("above", DELETE)))
    calls = bench.calls("base", "above")
    assert calls[:2] + calls[-2:] == ["base 1 start", "above 1 start", "above 1 stop", "base 1 stop"]


def test_one_commit_loads_a_retired_module_and_configures_it(bench):
    bench.offer("again")
    bench.edit(sm(row("again")))
    bench.edit(sm(row("again", DELETE)))
    bench.edit(sm(row("again")), speed("again", 3))
    assert bench.calls("again")[2:] == ["again 1 start", "again 1 3"]


def test_cancelling_a_confirmed_commit_unloads_what_it_loaded(bench):
    bench.offer("trial")
    before = bench.snapshot()
    bench.edit(sm(row("trial")), target="candidate")
    bench.operator.rpc("<commit><confirmed/></commit>")
    bench.edit(speed("trial", 4), target="candidate")
    bench.operator.rpc("<commit><confirmed/></commit>")
    bench.operator.rpc("<cancel-commit/>")
    assert bench.calls("trial") == ["trial 1 start", "trial 1 4", "trial 1 None", "trial 1 stop"]
    assert bench.snapshot() == before


def test_an_upgrade_keeps_the_configuration_or_is_refused(bench):
    bench.offer("grow"), bench.offer("grow", 2, "boolean"), bench.offer("grow", 3, "uint16")
    bench.edit(sm(row("grow")))
    bench.edit(speed("grow", 9))
    bench.refuses("configuration depends on grow 1.0", sm(row("grow", version="2.0")))
    bench.edit(sm(row("grow", version="3.0")))
    bench.edit(speed("grow", 300))
    assert bench.calls("grow")[2:] == ["grow 1 stop", "grow 3 start", "grow 3 9", "grow 3 300"]


def test_data_that_goes_with_an_upgrade_is_taken_off_by_the_version_that_applied_it(bench):
    bench.offer("shed"), bench.offer("shed", 2, "boolean")
    bench.edit(sm(row("shed")))
    bench.edit(speed("shed", 9))
    bench.edit(no_data("shed"), sm(row("shed", version="2.0")))
    assert bench.calls("shed")[2:] == ["shed 1 None", "shed 1 stop", "shed 2 start"]


def test_debug_attributes_and_parameters_reach_a_module_and_outlive_a_failed_upgrade(bench):
    bench.offer("talk", attributes=["rack"], parameters=["mode"])
    bench.offer("talk", 2, start="1 / 0", attributes=["rack"], parameters=["mode"])
    bench.edit(sm(row("talk", parameters="mode=loud")))
    bench.edit(sm(debug("talk"), attribute("rack", "r7")), speed("talk", 1))
    log = bench.chassis.directory / "cards/a/logs/debug.log"
    assert "speed 1 r7 {'mode': 'loud'}" in log.read_text()
    assert bench.texts("/sm/card[name='a']/status", "supported-parameter") == ["mode"]
    assert "rack" in bench.texts("/sm/card[name='a']/status", "supported-attribute")
    bench.refuses("ZeroDivisionError", sm(row("talk", version="2.0")))
    bench.edit(speed("talk", 2))
    assert "speed 2 r7" in log.read_text()


def test_a_file_that_fails_leaves_nothing_behind(bench):
    (bench.modules / "broken.py").write_text("import no_such_thing")
    bench.refuses("ModuleNotFoundError", sm(row("broken")))


def test_a_file_that_hangs_leaves_nothing_behind_and_the_card_still_loads_others(chassis):
    bench = Bench(chassis, ("--card-timeout", 2))
    (bench.modules / "broken.py").write_text("import time; time.sleep(999)")
    bench.refuses("did not finish loading", sm(row("broken")))
    (bench.modules / "broken.py").write_text("import no_such_thing")
    bench.refuses("ModuleNotFoundError", sm(row("broken")))


def test_a_start_hook_that_raises_on_one_card_stops_the_module_on_all(bench):
    bench.offer("sour", start="1 / (card.name == 'a')")
    bench.refuses("b .*ZeroDivisionError", sm(row("sour"), cards="ab"))
    assert bench.calls("sour") == bench.calls("sour", card="b") == ["sour 1 start", "sour 1 stop"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (row("nope"), "no module nope; there are .*plain"),
        (row("plain@1.0"), "a name is"),
        (row("../modules/plain"), "a name is"),
        (row("plain.py"), "no module plain.py"),
        (row("plain", version="7"), "no version 7; it has 1.0"),
        (row("plain", parameters="x=1"), "no parameter x; it has none"),
        (row("plain", parameters="x"), "not NAME=VALUE"),
        (row("selfish"), "require each other: selfish"),
        (attribute("nope", "1"), "no attribute nope; there are .*role"),
        (debug("nope"), "no log module nope; there are card"),
        (debug("card", "../out"), "a name is"),
    ],
)
def test_bad_input_is_refused_by_name_and_changes_nothing(bench, rows, message):
    bench.offer("plain"), bench.offer("selfish", requires=["selfish"])
    bench.refuses(message, sm(rows))


def test_a_load_outlives_a_restart_of_either_end_and_a_swap_of_the_card(bench):
    chassis, cycle = bench.chassis, ["kept 1 start", "kept 1 5"]
    bench.offer("kept"), bench.offer("lost")
    bench.edit(sm(row("lost"), row("kept"), cards="b"))
    bench.edit(speed("kept", 5, "b"))
    chassis.kill("master")
    chassis.master(*PATIENT)
    bench.settle()
    assert bench.calls("kept", card="b") == cycle

    chassis.kill("b")
    shutil.rmtree(chassis.directory / "cards/b")
    chassis.await_state("b", "absent")
    bench.start("b")
    assert bench.calls("kept", card="b") == cycle

    chassis.processes["b"].terminate()
    chassis.processes["b"].wait()
    chassis.await_state("b", "absent")
    (bench.modules / "lost@1.0.py").unlink()
    bench.start("b", wait=False)
    wait_for(lambda: bench.calls("kept", card="b") == [*cycle, "kept 1 stop", *cycle], "the rest", 10)
    chassis.await_state("b", "out-of-sync")
    bench.edit(sm(row("lost", DELETE), cards="b"))
    chassis.await_state("b", "in-sync")
