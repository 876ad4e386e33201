"""A higher layer wins, node by node."""

import pytest

from backplane.yang.changes import diff
from backplane.yang.json_codec import from_json
from subagent import Module
from subagent.layers import stacked
from subagent.loading import bind

MODEL = """module t { yang-version 1.1; namespace "urn:t"; prefix t;
  container top {
    leaf on { type boolean; }
    leaf-list tag { type string; }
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
