import pytest

from backplane.yang.patterns import matcher


@pytest.mark.parametrize(
    ("pattern", "matching", "other"),
    [
        ("[a-z-_]+", "m-_", "A"),
        (r"[\w-.]+", "m-.", ","),
        (r"[\p{L}-.]+", "é-.", "1"),
        ("[-a-z]+", "-m", "A"),
        ("[^-a-z]+", "A", "m"),
        ("[a-z-[b]]+", "ac", "b"),
        ("[a-c0-9-]+", "b5-", "d"),
        ("x-[-a]-[a-c]", "x---b", "x-a--"),
    ],
)
def test_a_hyphen_in_a_class_is_a_range_only_where_it_can_be(pattern, matching, other):
    assert matcher(pattern)(matching)
    assert not matcher(pattern)(other)
