"""What a card applies is a function of its direct configuration and its true rules."""

from functools import cache
from itertools import product
from random import Random

import pytest

from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.entries import Entries
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.path import Path
from meta_policy.actions import actions_of, resolve
from meta_policy.active import Active
from meta_policy.engine import Engine
from meta_policy.errors import Cause, RuleError
from meta_policy.rules import MODULE, PARAMETER, RULE, Parameter, Rule, steps_of

MODEL = """leaf a { type uint8; } leaf seen { config false; type uint8; }
  leaf-list step { type uint8; ordered-by user; }
  container box { leaf b { type uint8; } leaf c { type uint8; } }
  list fan { key id; leaf id { type uint8; } leaf speed { type uint8; }
    choice way { leaf fixed { type uint8; } leaf auto { type uint8; } } }"""

# The model's trees are flat: a value for each of these places.
LEAVES = [("a",), ("box", "b"), ("box", "c"), *product((1, 2), ("speed", "fixed", "auto"))]
REMOVABLE = [*LEAVES, ("box",), (1,), (2,)]


@pytest.fixture(scope="module")
def schema(schema_of):
    return schema_of(MODEL)


def path(place):
    return "/top/" + "/".join(f"fan[id='{part}']" if isinstance(part, int) else part for part in place)


def node(**members):
    return Node({f"{MODULE}:{name}": value for name, value in members.items() if value})


def rule_entry(name, priority, when, sets, removes=()):
    sets = Entries({(p,): node(path=p, value=str(value)) for p, value in sets.items()})
    return node(
        name=name, priority=str(priority), when=when, set=sets, remove=Entries({(p,): p for p in removes})
    )


def under(place, removes):
    return any(place[: len(removed)] == removed for removed in removes)


def opposed(sets, removes, others):
    return any(
        under(place, removes)
        or sets.get(place, value) != value
        or any(p[0] == place[0] and {p[-1], place[-1]} == {"fixed", "auto"} for p in sets)
        for place, value in others.items()
    )


def any_settings(random, count):
    sets = {}
    for place in random.sample(LEAVES, count):
        if not opposed(sets, (), {place: 0}):
            sets[place] = random.randrange(2)
    return sets


def naive(rules, values, direct):
    states, applied, removed = {}, {}, []
    for name, (_, parameter, sets, removes) in sorted(rules.items(), key=lambda r: (-r[1][0], r[0])):
        if values.get(parameter) != "1":
            states[name] = "false" if values.get(parameter) == "0" else "unevaluable"
        elif opposed(sets, removes, direct):
            states[name] = "overruled"
        elif opposed(sets, removes, applied) or opposed({}, removed, sets):
            states[name] = "outranked"
        else:
            states[name] = "active"
            applied |= sets
            removed += removes
    return states, applied, removed


@pytest.mark.parametrize("seed", range(4))
def test_any_history_gives_what_working_from_nothing_gives(schema, seed):
    random, root = Random(seed), schema.root
    steps = cache(lambda place: resolve(path(place), schema))

    def tree_of(flat):
        return patch(root, EMPTY, [Change(Path(steps(p)), None, str(value)) for p, value in flat.items()])

    engine, active, told = Engine(schema, {}, lambda _: True), Active(), EMPTY
    rules, values, direct, reached = {}, {}, {}, set()
    for now in range(250):
        for event in random.choices(("rule", "remove", "value", "direct", "rebind"), (8, 2, 8, 4, 1), k=2):
            name, parameter, writes = random.choice("abcdef"), random.choice("pqr"), {}
            if event == "rule":
                sets = any_settings(random, random.randint(1, 2))
                removes = [
                    r for r in random.sample(REMOVABLE, random.randrange(2)) if not opposed({}, [r], sets)
                ]
                rules[name] = priority, *_ = random.randrange(4), parameter, sets, removes
                texts = {path(place): value for place, value in sets.items()}
                writes[steps_of(RULE, name)] = rule_entry(
                    name, priority, parameter, texts, map(path, removes)
                )
            elif event == "remove":
                writes[steps_of(RULE, name)] = rules.pop(name, None) and None
            elif event == "value":
                value = values[parameter] = random.choice(("1", "1", "1", "1", "0", "x", None))
                writes[steps_of(PARAMETER, parameter)] = value and node(name=parameter, value=value)
            elif event == "direct":
                direct = any_settings(random, random.randrange(3))
            else:
                engine.rebind(schema, {}, lambda _: True)
            told = patch(None, told, [Change(Path(at), None, value) for at, value in writes.items()])
            engine.follow(Node({**told.members, **tree_of(direct).members}), now)
        active = active.changed(root, engine.decide())
        states, applied, removed = naive(rules, values, direct)
        assert {name: engine.verdict(name).state for name in engine.rules} == states
        assert {name for (name,) in active.rules} == {name for name in states if states[name] == "active"}
        assert not diff(root, tree_of(applied), active.tree)
        lower = {("a",): 1, ("box", "b"): 1, (1, "speed"): 1}
        left = tree_of({place: 1 for place in lower if not under(place, removed)})
        if (1, "speed") not in removed:  # which would leave the bare entry
            assert not diff(root, left, active.masked(root, tree_of(lower)))
        reached.update(states.values())
    assert reached == {"false", "unevaluable", "overruled", "outranked", "active"}


def actions(schema, sets, removes=()):
    rule = Rule.of(rule_entry("r", 0, "true", sets, removes))
    return actions_of(rule, {"slot": "1"}, schema, lambda steps: steps[-1].member != "t:c")


def test_an_ordered_list_does_not_show_which_rule_came_first(schema):
    made = {
        name: actions(schema, {f"/top/step[.='{n}']": "" for n in numbers})
        for name, numbers in (("a", "31"), ("b", "213"))
    }
    for names in ("ab", "ba"):
        active = Active()
        for name in names:
            active = active.changed(schema.root, {name: made[name]})
        assert list(active.tree.members["t:top"].members["t:step"]) == [("3",), ("1",), ("2",)]
        assert not diff(schema.root, made["b"].tree, active.changed(schema.root, {"a": None}).tree)


def test_placeholders_are_filled_and_values_made_canonical(schema):
    found = actions(schema, {"/top/fan[id='0{slot}']/speed": "+{slot}0"}).tree
    assert not diff(
        schema.root, from_json(schema, schema.root, {"top": {"fan": [{"id": 1, "speed": 10}]}}), found
    )


@pytest.mark.parametrize(
    ("sets", "removes", "why"),
    [
        ({"/top/a": 300}, (), "300"),
        ({"/top/nothing": 1}, (), "nothing"),
        ({"/top/seen": 1}, (), "not configuration"),
        ({"/top/box": 1}, (), "takes no value"),
        ({"/top/box/c": 1}, (), "outside the card's slice"),
        ({"/top/fan/speed": 1}, (), "each of its keys"),
        ({"/top/fan[id='1']/id": 1}, (), "is a key"),
        ({"/top/a": "{role}"}, (), "no attribute role"),
        ({"/top/box/b": 1}, ["/top/box"], "says otherwise"),
        ({"/top/fan[id='1']/auto": 1, "/top/fan[id='1']/fixed": 1}, (), "says otherwise"),
    ],
)
def test_a_bad_action_is_refused_with_its_cause(schema, sets, removes, why):
    with pytest.raises(RuleError, match=why) as refusal:
        actions(schema, sets, removes)
    assert refusal.value.cause is Cause.BAD_ACTION


def test_the_clock_is_read_in_its_zone():
    clocks = (Parameter("p", "", "", clock, "America/New_York", 1) for clock in ("time-of-day", "weekday"))
    assert [clock.by_clock(0) for clock in clocks] == [str(19 * 3600), "3"]
