"""An action may not affect a constraint that reaches beyond its card."""

import pytest

from backplane.yang.encoding.json_codec import from_json
from meta_policy.actions import actions_of
from meta_policy.errors import RuleError
from meta_policy.reach import check_reach
from meta_policy.rules import Rule

MODEL = """leaf limit { type uint8; }
  list port { key id; unique label; leaf id { type uint8; } leaf label { type string; }
    leaf low { type uint8; } leaf high { type uint8; must ". > ../low"; }
    leaf power { type uint8; must ". < ../../limit"; }
    leaf watched { type uint8; }
    list queue { key id; max-elements 2; leaf id { type uint8; } } }
  container budget { presence on; must "sum(../port/watched) < 9"; }
  list bay { key id; max-elements 2; leaf id { type uint8; } leaf note { type string; } }"""


@pytest.fixture(scope="module")
def check(schema_of):
    schema = schema_of(MODEL)
    direct = from_json(schema, schema.root, {"top": {"port": [{"id": 1}], "bay": [{"id": 1}]}})

    def owns(steps):
        return len(steps) > 1 and steps[1].key in (("1",), ("2",))

    def check(path, value):
        rule = Rule("r", 0, "true", 0, 0, frozenset(), {}, {f"/top/{path}": value}, ())
        actions = actions_of(rule, {}, schema, owns)
        check_reach(actions, schema, direct, owns)
        return actions

    return check


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("port[id='1']/high", "1"),
        ("port[id='1']/low", "1"),
        ("port[id='1']/queue[id='1']", ""),
        ("bay[id='1']/note", "x"),
    ],
)
def test_a_constraint_within_the_card_is_no_obstacle(check, path, value):
    assert check(path, value).set


@pytest.mark.parametrize(
    "path", ["port[id='1']/label", "port[id='1']/power", "port[id='1']/watched", "bay[id='2']/note"]
)
def test_a_constraint_beyond_the_card_refuses_the_action(check, path):
    with pytest.raises(RuleError, match="reaches beyond the card"):
        check(path, "1")
