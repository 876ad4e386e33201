"""A master with two simulated cards that also run `cued_module.py`, and an operator who writes rules."""

from cardcage.client.rule_files import RuleFile, rules_edit
from cardcage.sim_card import sensor_file
from tests.harness.chassis import wait_for
from tests.harness.cued_card import MODULE, CuedCard

RULES = "urn:cardcage:yang:rules"
_OPTIONS = {"lc1": (), "lc2": ("--max-rules", 3, "--attribute", "role=spine")}


class RuleBench:
    def __init__(self, chassis, *options):
        self._options = options
        self.chassis = chassis
        self.lc1, self.lc2 = (CuedCard(chassis, name) for name in _OPTIONS)
        for name in _OPTIONS:
            self.start_card(name)
        self.start_master()

    def start_card(self, name):
        options = ("--attribute", f"slot={name[-1]}", *_OPTIONS[name])
        self.chassis.card(name, "--load", "sim-card", "--load", MODULE, *options, wait=False)

    def start_master(self):
        self.chassis.master(*self._options)
        for name in _OPTIONS:
            self.chassis.await_state(name, "in-sync")
        self.operator = self.chassis.connect()

    def edit_of(self, text):
        (self.chassis.root / "rules.toml").write_text(text)
        return RuleFile(self.chassis.root / "rules.toml").edit({})

    def apply(self, *texts):
        self.operator.edit(self.edit_of("\n".join(texts)))

    def set(self, name, value):
        self.apply(f"[parameters.{name}]\nvalue = {value}")

    def remove(self, what, name):
        self.operator.edit(rules_edit(f'<{what} nc:operation="delete"><name>{name}</name></{what}>'))

    def clear(self):
        self.operator.edit(f'<rules xmlns="{RULES}" nc:operation="remove"/>')

    def heat(self, card, degrees):
        (card.directory / "next").write_text(str(degrees))
        (card.directory / "next").replace(sensor_file(card.directory))

    def told(self, rule, leaf="state", card="lc1"):
        found = self.operator.get(f"/sm/card[name='{card}']/rules/rule[name='{rule}']")
        return found.findtext(f".//{{{RULES}}}{leaf}")

    def port(self, name, leaf="oper-status"):
        return self.operator.get(f"/interfaces/interface[name='{name}']").findtext(f".//{{*}}{leaf}")

    def await_port(self, name, status):
        wait_for(lambda: self.port(name) == status, f"{name} to be {status}", 15)

    def listen(self, options=""):
        """A function that gives the next event of a rule, as (event, card, rule, reason)."""
        wire = self.chassis.connect()
        namespace = "urn:ietf:params:xml:ns:netconf:notification:1.0"
        wire.rpc(f'<create-subscription xmlns="{namespace}">{options}</create-subscription>')

        def hear():
            while (event := wire.next_unasked().find(f"{{{RULES}}}*")) is None:
                pass
            kind = event.tag.rpartition("}rule-")[2]
            return kind, *(event.findtext(f"{{*}}{leaf}") for leaf in ("card", "rule", "reason"))

        return hear
