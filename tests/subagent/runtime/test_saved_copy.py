import asyncio

from backplane.yang.compiler.modules import compile_schema
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.schema.sources import find_models
from subagent.runtime.saved_copy import SavedCopy
from tests.harness import REPOSITORY


def test_the_store_shares_the_tree_that_it_saved_so_that_the_next_save_compares_only_changes(tmp_path):
    schema = compile_schema(find_models([REPOSITORY / "tests/harness/example-switch.yang"]))

    async def save(ids):
        copy, tree = SavedCopy(tmp_path), from_json(schema, schema.root, table(ids))
        copy.mount(schema)
        found = copy.tree
        copy.update(schema, tree)
        await copy.close()
        assert copy.store.tree is tree
        return found and to_python(schema.root, found)

    assert asyncio.run(save([1, 2])) is None
    assert asyncio.run(save([2, 3])) == table([1, 2])
    assert asyncio.run(save([4])) == table([2, 3])


def table(ids):
    return {"vlans": {"vlan": [{"id": one} for one in ids]}}
