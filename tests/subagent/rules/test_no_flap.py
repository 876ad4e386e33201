from tests.harness.rule_bench import RuleBench

PORT = "/interfaces/interface[name='eth2/1']"
INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
ENTRY = f'<interfaces xmlns="{INTERFACES}"><interface><name>eth2/1</name>{{}}</interface></interfaces>'.format


def rule(name, priority):
    chosen = f'name = "{name}"\ncards = ["lc2"]\npriority = {priority}'
    return f'[[rule]]\n{chosen}\nwhen = "true"\nset = {{"{PORT}/enabled" = false}}'


def test_a_rule_takes_over_without_a_flap_and_a_smaller_card_gets_the_strongest(chassis):
    bench = RuleBench(chassis)
    bench.operator.edit(ENTRY("<enabled>false</enabled>"))
    since = bench.port("eth2/1", "last-change")
    bench.apply(rule("weak", 1), rule("strong", 2))
    bench.operator.edit(ENTRY('<enabled nc:operation="delete"/>'))
    assert (bench.port("eth2/1"), bench.port("eth2/1", "last-change")) == ("down", since)

    chassis.kill("lc2")
    chassis.await_state("lc2", "absent")
    chassis.card("lc2", "--load", "sim-card", "--max-rules", 1)
    assert [bench.told(name, card="lc2") for name in ("strong", "weak")] == ["active", None]
    assert chassis.status("lc2", "problem") == "lc2 has no room for 1 of its rules: weak"
