"""A higher layer wins, node by node."""

from random import Random

import pytest

from backplane.yang.data.changes import diff, patch
from backplane.yang.encoding.json_codec import from_json
from subagent import Module
from subagent.modules.module_set import bind
from subagent.runtime.layers import Stack, stacked

MODEL = """module t { yang-version 1.1; namespace "urn:t"; prefix t;
  container top {
    leaf on { type boolean; }
    leaf-list tag { type string; }
    leaf-list step { type string; ordered-by user; }
    choice way { leaf fixed { type uint8; } leaf auto { type boolean; } }
    list fan { key id; leaf id { type uint8; } leaf speed { type uint8; } leaf label { type string; } }
  }
}"""


@pytest.mark.parametrize(
    ("trees", "expected"),
    [
        ([{"on": False}, {"on": True}], {"on": False}),
        ([{}, {"on": False}, {"on": True, "fixed": 1}], {"on": False, "fixed": 1}),
        ([{"auto": True}, {"fixed": 1}], {"auto": True}),
        ([{"tag": ["a"]}, {"tag": ["a", "b"]}], {"tag": ["a", "b"]}),
        (
            [{"fan": [{"id": 1, "speed": 0}]}, {"fan": [{"id": 1, "speed": 9, "label": "x"}, {"id": 2}]}],
            {"fan": [{"id": 1, "speed": 0, "label": "x"}, {"id": 2}]},
        ),
    ],
)
def test_a_lower_layer_gives_only_what_the_higher_ones_leave_open(tmp_path, trees, expected):
    (tmp_path / "t.yang").write_text(MODEL)
    schema = bind([Module("t", yang=tmp_path / "t.yang", owns="/top")]).schema
    wanted, direct, *lower = (from_json(schema, schema.root, {"top": top}) for top in (expected, *trees))
    found = stacked(schema.root, direct, lower)
    assert not diff(schema.root, wanted, found)


def any_top(random):
    def some(**members):
        return {name: value for name, value in members.items() if random.random() < 0.6}

    fans = [{"id": n} | some(speed=random.randrange(2), label="x") for n in random.sample(range(4), 2)]
    way = random.choice(({}, {"fixed": 1}, {"auto": True}))
    return way | some(
        on=random.random() < 0.5, tag=random.sample("abc", 2), step=random.sample("abc", 2), fan=fans
    )


def test_a_stack_that_remembers_gives_what_stacking_from_nothing_gives(tmp_path):
    (tmp_path / "t.yang").write_text(MODEL)
    schema = bind([Module("t", yang=tmp_path / "t.yang", owns="/top")]).schema
    random, root, stack = Random(1), schema.root, Stack()
    trees = [from_json(schema, root, {})] * 2
    for _ in range(800):
        for side in random.sample((0, 1), random.randint(1, 2)):
            target = from_json(schema, root, {"top": any_top(random)} if random.random() < 0.9 else {})
            # Patched, so that what is unchanged is shared with the last tree.
            trees[side] = patch(root, trees[side], diff(root, trees[side], target))
        assert not diff(root, stacked(root, trees[0], trees[1:]), stack.over(root, *trees))
