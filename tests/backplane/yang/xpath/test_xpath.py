from itertools import product

import pytest
from lxml import etree

from backplane.errors import RpcError
from backplane.yang.data.cursor import View
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.xpath.evaluate import evaluate
from backplane.yang.xpath.place import Budget
from backplane.yang.xpath.syntax import AXES, parse_xpath
from backplane.yang.xpath.values import string_of
from tests.backplane.yang.bench import ROOT, SCHEMA, config, edited, schema_of

PREFIXES = {"m": "urn:m", "x": "urn:x"}
ONE_ROOT = schema_of("""container r { leaf s { type string; } leaf-list t { type int8; }
    list l { key k; leaf k { type string; } leaf n { type int8; }
             container c { leaf n { type int8; } } } }""")
TREE = edited(
    "<r><s> a  b </s><t>3</t><t>1</t><l><k>b</k><n>1</n><c><n>2</n></c></l><l><k>01</k></l>"
    "<l><k>a</k><n>-3</n></l></r>",
    schema=ONE_ROOT,
)
DOCUMENT = etree.fromstring(write_xml(ONE_ROOT, ONE_ROOT.root, TREE)).getroottree()
VALUES = [
    "//m:n",
    "//m:t",
    "//m:k",
    "//m:no",
    "1",
    "-2.5",
    "0",
    "'1'",
    "'a'",
    "''",
    "true()",
    "false()",
    "(0 div 0)",
]


def ours(text, schema=ONE_ROOT, tree=TREE):
    result = evaluate(parse_xpath(text, PREFIXES), View(schema).root(tree), Budget(60))
    if isinstance(result, list):  # lxml leaves the root out of its results
        return [(place.name, string_of(place, Budget(60))) for place in result if place.up]
    return result


def assert_like_lxml(text):
    result = DOCUMENT.xpath(text, namespaces=PREFIXES)
    if isinstance(result, list):
        result = [
            ("", str(n)) if isinstance(n, str) else (etree.QName(n).localname, "".join(n.itertext()))
            for n in result
        ]
    assert repr(ours(text)) == repr(result), text  # so that NaN equals itself


@pytest.mark.parametrize("axis", sorted(AXES - {"namespace"}))
def test_axes_agree_with_lxml(axis):
    starts = ["/m:r", "//m:l", "//m:n", "/m:r/m:l[2]", "//m:k/text()", "(//m:c | //m:t)"]
    tails = ["", "[1]", "[last()]", "[position() > 1][1]", "/*", "/.."]
    for start, test, tail in product(starts, ["*", "m:n", "node()", "text()"], tails):
        assert_like_lxml(f"{start}/{axis}::{test}{tail}")


@pytest.mark.parametrize(
    "operator", ["=", "!=", "<", "<=", ">", ">=", "and", "or", "+", "-", "*", "div", "mod"]
)
def test_operators_agree_with_lxml(operator):
    for left, right in product(VALUES, repeat=2):
        assert_like_lxml(f"{left} {operator} {right}")


def test_functions_agree_with_lxml():
    unary = "string number boolean not floor ceiling round string-length normalize-space"
    for name, value in product(unary.split(), [*VALUES, "//m:s", "-0.2", "-0", "2.5", "1 div 0"]):
        assert_like_lxml(f"{name}({value})")
    binary = "concat contains starts-with substring substring-before substring-after"
    for name, left, right in product(binary.split(), VALUES, VALUES):
        assert_like_lxml(f"{name}({left}, {right})")


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"/m:r/m:l[{test}]"
            for test in ["m:k=1", "m:k='1'", "m:k=//m:k", "m:k='a' or m:n=1", "2][m:k='01'"]
        ),
        *("//m:t[.=1]", "//m:t[.='01']", "(//m:n)[2]", "sum(//m:n)", "count(//*)", "local-name(//m:l/*)"),
        *("substring('12345', 1.5, 2.6)", "translate('abca', 'aab', 'xy')", "1 - -2*3 mod 4", "3 > 2 > 1"),
    ],
)
def test_predicates_and_precedence_agree_with_lxml(text):
    assert_like_lxml(text)


@pytest.mark.parametrize(
    "text",
    [
        "derived-from(/pet, 'm:animal') and not(derived-from(/pet, 'x:dog'))",
        "derived-from-or-self(/pet, 'x:dog')",
        "deref(/pointer)/m:id = '1'",
        r"re-match('a1', '\w\d') and not(re-match('a1x', '\w\d'))",
        "count(/seen[. = 'a']) = 2",
        "/box/item[x:id = 'other']/m:id = '1'",
    ],
)
def test_what_is_particular_to_yang_data_holds(text):
    xml = """<pet xmlns:z="urn:x">z:dog</pet><pointer xmlns:z="urn:m">/z:box/z:item[z:id='1']</pointer>
        <seen>a</seen><seen>a</seen><box><item><id>1</id><id xmlns="urn:x">other</id></item></box>"""
    assert ours(text, SCHEMA, read_xml(SCHEMA, ROOT, config(xml))) is True


@pytest.mark.parametrize(
    "text",
    [
        "",
        "/a[",
        "1 +",
        "no()",
        "count()",
        "count(1)",
        "q:a",
        "$v",
        "a::b",
        "'",
        "²",
        "(" * 99 + "1" + ")" * 99,
    ],
)
def test_a_bad_expression_is_an_rpc_error(text):
    with pytest.raises(RpcError):
        ours(text)
