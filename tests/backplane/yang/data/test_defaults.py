import pytest

from backplane.yang.data.cursor import View
from backplane.yang.data.defaults import with_defaults
from tests.backplane.yang.bench import SCHEMA, edited, plain


@pytest.mark.parametrize(
    ("xml", "expected"),
    [
        ("", {"size": 7, "a": "A"}),
        ("<size>1</size><b/>", {"size": 1, "b": ""}),
        ("<lamp/><c/>", {"size": 7, "lamp": {"watts": 40}, "c": "", "deep": {"d": "D"}}),
    ],
)
def test_defaults_follow_presence_and_the_case_in_use(xml, expected):
    assert plain(with_defaults(View(SCHEMA, defaults=True).root(edited(xml)))) == expected
