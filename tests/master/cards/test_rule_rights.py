"""A rule acts and reads with its author's rights, now and after they change."""

from datetime import UTC, datetime
from itertools import takewhile

import pytest
from lxml import etree

from tests.harness import Refusal, wait_for
from tests.harness.rule_bench import RuleBench

ACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
IF = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
NOTIFICATION = "urn:ietf:params:xml:ns:netconf:notification:1.0"
PORT = "/interfaces/interface[name='{}']".format
SECRET = "between-us"


def rule(name, card="lc1", when="true"):
    return f'[[rule]]\nname = "{name}"\nwhen = """{when}"""\ncards = ["{card}"]\n'


def shut(name, port="eth1/1", card="lc1", when="true"):
    return f'{rule(name, card, when)}set."{PORT(port)}/enabled" = false\n'


def peek(name):
    return f'[parameters.{name}]\nstate = "{PORT("eth1/3")}/description"\n'


class Bench(RuleBench):
    def deny(self, rights="", path="/"):
        """All that kim may not do."""
        denial = (
            f'<rule><name>no</name><path xmlns:if="{IF}">{path}</path>'
            f"<access-operations>{rights}</access-operations><action>deny</action></rule>"
        )
        self.operator.edit(
            f'<nacm xmlns="{ACM}" nc:operation="replace">'
            "<groups><group><name>g</name><user-name>kim</user-name></group></groups>"
            f"<rule-list><name>g</name><group>g</group>{denial if rights else ''}"
            "<rule><name>yes</name><action>permit</action></rule></rule-list></nacm>"
        )

    def refusal(self, text, target="running"):
        with pytest.raises(Refusal) as refused:
            self.kim.edit(self.edit_of(text), target)
        return refused.value


@pytest.fixture(scope="module")
def started(shared_chassis):
    bench = Bench(shared_chassis)
    credentials = "<name>kim</name><password>pw</password>"
    bench.operator.rpc(f'<set-user xmlns="urn:cardcage:yang:chassis">{credentials}</set-user>')
    described = f"<interface><name>eth1/3</name><description>{SECRET}</description></interface>"
    bench.operator.edit(f'<interfaces xmlns="{IF}">{described}</interfaces>')
    return bench


@pytest.fixture
def bench(started):
    started.kim = started.chassis.connect(user="kim", password="pw")
    yield started
    started.clear()


ENABLED, DESCRIPTION = (f"/if:interfaces/if:interface/if:{leaf}" for leaf in ("enabled", "description"))


@pytest.mark.parametrize("target", ["running", "candidate"])
@pytest.mark.parametrize(
    ("rights", "path", "text"),
    [
        ("update", ENABLED, shut("a")),
        ("create", "/if:interfaces/if:interface[if:name='eth2/1']", shut("a", "eth{slot}/1", "lc2")),
        ("delete", DESCRIPTION, f'{rule("a")}remove = ["{PORT("eth1/1")}"]'),
        ("read", DESCRIPTION, peek("p")),
    ],
    ids=["set", "set by an attribute", "remove above", "read"],
)
def test_what_its_author_may_not_do_is_refused(bench, rights, path, text, target):
    bench.deny(rights, path)
    assert bench.refusal(text, target).tag == "access-denied"


def test_a_rule_cannot_test_another_users_parameter_whose_source_is_hidden(bench):
    bench.deny("read", DESCRIPTION)
    bench.apply(peek("p"))
    assert "may not read" in bench.refusal(shut("a", when='p == "guess" ')).message


def test_a_rule_stops_and_starts_with_its_authors_rights_also_after_a_restart(bench):
    bench.deny()
    bench.kim.edit(bench.edit_of(shut("mine")))
    bench.apply(shut("admins", "eth1/2"))
    bench.await_port("eth1/1", "down")
    bench.chassis.kill("master")
    bench.start_master()
    bench.deny("update", ENABLED)
    assert (bench.port("eth1/1"), bench.port("eth1/2")) == ("up", "down")
    assert "author's rights for 1 of its rules: mine" in bench.chassis.status("lc1", "problem")
    bench.deny()
    bench.await_port("eth1/1", "down")


def test_an_absent_card_does_not_keep_rights_from_being_taken_away(bench):
    bench.deny()
    bench.kim.edit(bench.edit_of(shut("mine", "eth2/1", "lc2")))
    bench.await_port("eth2/1", "down")
    bench.lc2.pull()
    bench.deny("update", ENABLED)
    bench.start_card("lc2")
    bench.chassis.await_state("lc2", "in-sync")
    assert bench.port("eth2/1") == "up"


def test_a_cancelled_commit_gives_a_rule_its_author_back(bench):
    bench.deny()
    bench.kim.edit(bench.edit_of(shut("mine")))
    bench.deny("update", ENABLED)
    bench.operator.edit(bench.edit_of(shut("mine", when="1 == 1")), "candidate")
    bench.operator.rpc("<commit><confirmed/></commit>")
    bench.await_port("eth1/1", "down")
    bench.operator.rpc("<cancel-commit/>")
    assert bench.port("eth1/1") == "up"


def test_a_parameter_is_shown_only_to_those_who_may_read_its_source(bench):
    bench.deny("read", DESCRIPTION)
    bench.apply(peek("p"), "[parameters.open]\nvalue = 7", shut("a", when="p > open"), shut("b", "eth1/2"))
    wait_for(lambda: bench.told("a") == "unevaluable")
    assert SECRET in etree.tostring(bench.operator.get("/sm"), encoding="unicode")
    seen = bench.kim.get("/sm/card[name='lc1']/rules")
    assert {name.text for name in seen.iterfind(".//{*}rules/*/{*}name")} == {"open", "b"}
    for probe in (f"/sm/card/rules/parameter[value='{SECRET}']", "/sm/card/rules/rule[name='a']/state"):
        assert not len(bench.kim.get(probe))
    assert SECRET not in bench.told("a", "reason") + bench.chassis.log("lc1")


def test_the_events_of_a_rule_that_reads_hidden_data_are_withheld_also_once_it_is_gone(bench):
    def replayed(wire):
        since = f"<startTime>{start}</startTime>"
        wire.rpc(f'<create-subscription xmlns="{NOTIFICATION}">{since}</create-subscription>')
        events = takewhile(lambda e: e.find("{*}replayComplete") is None, iter(wire.next_unasked, None))
        return {one.findtext("{*}rule") for event in events for one in event.iter("{*}rule-activated")}

    def heard_by_kim():
        return replayed(bench.chassis.connect(user="kim", password="pw"))

    bench.deny("read", DESCRIPTION)
    start, hear = datetime.now(UTC).isoformat(), bench.listen()
    bench.apply(peek("p"), shut("guess", when=f'p == "{SECRET}" '), shut("open", "eth1/2"))
    awaited = {("activated", "lc1", "guess", None), ("activated", "lc1", "open", None)}
    while awaited:
        awaited.discard(hear())
    assert heard_by_kim() == {"open"}
    bench.remove("rule", "guess")
    assert heard_by_kim() == {"open"}
    assert replayed(bench.chassis.connect()) == {"guess", "open"}
