import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.validation.compatibility import check_changes_fit, check_tree_fits
from tests.backplane.yang.bench import edited, schema_of

BODY = "list l { key k; leaf k { type string; } leaf j { type string; } leaf v { type string; } }"
OLD = schema_of(BODY)
BEFORE = edited("<l><k>01</k><j>x</j></l>", schema=OLD)
AFTER = edited("<l><k>01</k><v>02</v></l>", BEFORE, schema=OLD)
CHANGES = diff(OLD.root, BEFORE, AFTER)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("leaf v", "leaf w"),
        ("leaf v", "leaf-list v"),
        ("v { type string;", "v { type int8;"),
        ("v { type string;", "v { type string; config false;"),
        ("leaf k { type string;", "leaf k { type int8;"),
        ("key k", "key j"),
        ("list l { key k;", "container l {"),
    ],
)
def test_data_fits_its_own_schema_but_not_one_that_reads_it_otherwise(old, new):
    check_tree_fits(OLD, AFTER)
    check_changes_fit(OLD, CHANGES)
    other = schema_of(BODY.replace(old, new))
    with pytest.raises(RpcError):
        check_tree_fits(other, AFTER)
    with pytest.raises(RpcError):
        check_changes_fit(other, CHANGES)
