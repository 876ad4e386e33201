"""What a module has published, when another module brings a new revision of its model."""

import pytest

from backplane.yang.encoding.json_codec import to_json
from backplane.yang.schema.region import Region, Selector
from subagent.state.published import Published, Rights
from tests.backplane.yang.bench import schema_of

LEAVES = "leaf id { type string; } leaf speed { type string; }"


def model(fan):
    return schema_of(f"container top {{ config false; leaf heat {{ type string; }} {fan} }}")


@pytest.mark.parametrize(
    "fan",
    ["", "leaf fan { type string; }", f"container fan {{ {LEAVES} }}", f"list fan {{ key speed; {LEAVES} }}"],
)
def test_a_node_that_goes_or_changes_its_shape_is_withdrawn_and_the_rest_stays(fan):
    published, rights = (
        Published(),
        Rights(model(f"list fan {{ key id; {LEAVES} }}"), [Region((Selector("urn:m", "top"),))], []),
    )
    published.put(rights, "/top", {"heat": "hot", "fan": [{"id": "1", "speed": "high"}]}, None)
    (tree,) = published.trees(model(fan)).values()
    assert to_json(model(fan), model(fan).root, tree) == {"m:top": {"heat": "hot"}}
