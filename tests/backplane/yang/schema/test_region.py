import pytest

from backplane.errors import RpcError
from backplane.yang.schema.region import parse_regions
from tests.backplane.yang.bench import SCHEMA


@pytest.mark.parametrize(
    ("first", "second", "overlaps", "contains"),
    [
        ("/a", "/a/b", True, True),
        ("/a/b", "/a", True, False),
        ("/a/b", "/a/c", False, False),
        ("/a[starts-with(k,'e1/')]", "/a[k='e1/2']", True, True),
        ("/a[starts-with(k,'e1/')]", "/a[starts-with(k,'e1')]", True, False),
        ("/a[starts-with(k,'e1/')]", "/a[k='e1']", False, False),
        ("/a[k='e']", "/a[starts-with(k,'e')]", True, False),
        ("/a[k='1']", "/a[j='2']", True, False),
        ("/a[k=concat('\"',\"'\")]", "/a[k='x']", False, False),
    ],
)
def test_regions_overlap_and_contain_by_their_keys(first, second, overlaps, contains):
    one, other = parse_regions(f"{first} | {second}", {})
    assert (one.overlaps(other), other.overlaps(one), one.contains(other)) == (overlaps, overlaps, contains)
    assert parse_regions(str(one), {}) == [one]


@pytest.mark.parametrize(
    "text", ["/", "//box", "/*", "/box/item[1]", "/box/item[n='1']", "/no", "/box/item/id"]
)
def test_a_path_that_names_no_one_region_is_refused(text):
    with pytest.raises(RpcError):
        parse_regions(text, {})[0].resolved(SCHEMA)
