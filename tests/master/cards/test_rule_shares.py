from types import SimpleNamespace

from backplane.yang.data.changes import Change
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import Node
from backplane.yang.path import Path, Step
from master.cards.rule_shares import RuleShares, share_changes
from meta_policy.rules import MODULE, PARAMETER, RULE, TOP, steps_of


def listed(**entries):
    nodes = {
        (name,): Node({f"{MODULE}:{leaf}": text for leaf, text in (leaves | {"name": name}).items()})
        for name, leaves in entries.items()
    }
    return Entries().updated(nodes)


def test_a_card_is_sent_only_the_new_value_and_only_if_its_rules_use_it():
    rules = listed(r={"when": "used > 1"})
    before, after = (
        Node({TOP: Node({RULE: rules, PARAMETER: listed(used={"value": v}, idle={"value": v})})})
        for v in "12"
    )
    used, idle = (
        Change(Path((*steps_of(PARAMETER, name), Step(f"{MODULE}:value"))), "1", "2")
        for name in ("used", "idle")
    )
    card = SimpleNamespace(name="lc1", record=None)
    old, new = (RuleShares().of(card, tree, frozenset()) for tree in (before, after))
    assert share_changes(old, new, after, [used, idle]) == [used]
