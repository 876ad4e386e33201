"""Conditions as text and as the draft's XML, and their values."""

import io
from random import Random

import pytest
from lxml import etree

from meta_policy.condition_text import condition_text, parse_condition
from meta_policy.condition_xml import DOCTYPE, condition_xml, read_condition
from meta_policy.conditions import (
    ARITHMETIC,
    COMPARISONS,
    Arithmetic,
    Comparison,
    Constant,
    Logic,
    Unknown,
    Variable,
    evaluate,
    negated,
)
from meta_policy.errors import Cause, RuleError

# Appendix A as legal XML, in which + * / cannot be enumerated.
DTD = """
<!ELEMENT cond (simple_cond | (cond, logop, cond))> <!ATTLIST cond not (false | true) "false">
<!ELEMENT simple_cond (expr, expr)> <!ATTLIST simple_cond comp (EQ | NE | LT | LE | GT | GE) #REQUIRED>
<!ELEMENT expr (num | var | (expr, arop, expr))>
<!ELEMENT logop EMPTY> <!ATTLIST logop op (and | or) #REQUIRED>
<!ELEMENT arop EMPTY> <!ATTLIST arop op CDATA #REQUIRED>
<!ELEMENT num (#PCDATA)> <!ELEMENT var (#PCDATA)>
"""
ATOMS = [*map(Variable, ("a", "note", "or_1")), *map(Constant, ("0", "7", "-2", "0.50"))]
ATOMS += [Constant(text, quoted=True) for text in ("", " <&> ", "it's", 'a "b"', "é")]
MALFORMED, UNSUPPORTED = Cause.CONDITION_MALFORMED, Cause.CONDITION_UNSUPPORTED


def any_term(random, depth):
    if not depth or random.random() < 0.5:
        return random.choice(ATOMS)
    return Arithmetic(
        random.choice(list(ARITHMETIC)), any_term(random, depth - 1), any_term(random, depth - 1)
    )


def any_condition(random, depth):
    if not depth or random.random() < 0.3:
        found = Comparison(random.choice(list(COMPARISONS)), any_term(random, 2), any_term(random, 2))
    else:
        found = Logic(random.choice(("and", "or")), *(any_condition(random, depth - 1) for _ in "ab"))
    return negated(found) if random.random() < 0.3 else found


def simple(left="<var>a</var>", right="<num>1</num>", comp="GT", more=""):
    return (
        f'<cond{more}><simple_cond comp="{comp}"><expr>{left}</expr><expr>{right}</expr></simple_cond></cond>'
    )


def test_any_condition_survives_text_and_valid_xml():
    random, dtd = Random(1), etree.DTD(io.StringIO(DTD))
    for _ in range(300):
        condition = any_condition(random, 3)
        assert parse_condition(condition_text(condition)) == condition
        document = condition_xml(condition)
        assert read_condition(document.encode()) == condition
        dtd.assertValid(etree.fromstring(document.removeprefix(DOCTYPE)))


def test_the_drafts_example_converts_both_ways_with_parameter_ids():
    first = simple("<var>1</var>", "<num>6</num>", more=' not="true"')
    document = f'{DOCTYPE}<cond>{first}<logop op="and"/>{simple("<var>2</var>", "<num>8</num>", "EQ")}</cond>'
    condition = parse_condition("not C > 6 and B == 8")
    assert condition_xml(condition, {"C": "1", "B": "2"}.get) == document
    for spelling in (document, document.replace("var>", "par>"), document.replace("><", ">\n <")):
        assert read_condition(spelling.encode(), {"1": "C", "2": "B"}.get) == condition


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ", Cause.CONDITION_MISSING),
        *(
            (text, MALFORMED)
            for text in (
                "a >",
                "a = 1",
                "(a",
                "a)",
                "a b",
                "a && b",
                "'x",
                "not",
                "25:00",
                "(a > 1) + 1",
                "f(1)",
                "a.b",
                "1e3",
            )
        ),
        ("a" + " " * 4096, UNSUPPORTED),
        ("(" * 2000 + "a", UNSUPPORTED),
        ("-" * 2000 + "a", UNSUPPORTED),
        ("not " * 1000 + "a", UNSUPPORTED),
        (" or ".join("a" * 32), UNSUPPORTED),
        (" or ".join(["a+a+a+a+a+a+a+a"] * 16), UNSUPPORTED),
    ],
    ids=lambda value: str(value)[:16],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(RuleError) as refusal:
        parse_condition(text)
    assert refusal.value.cause is cause


def test_the_deepest_condition_allowed_converts():
    condition = parse_condition("not (a or " * 30 + "a" + ")" * 30)
    assert read_condition(condition_xml(condition).encode()) == condition
    assert parse_condition(condition_text(condition)) == condition


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        *(
            (document, MALFORMED)
            for document in (
                "",
                "<cond>",
                "<cond/>",
                "<other/>",
                DOCTYPE,
                simple(comp="gr"),
                simple(more=' not="yes"'),
                simple(more=' nott="true"'),
                simple("<var/>"),
                simple("<num>x</num>"),
                simple("-<num>1</num>"),
                simple("<num>1</num>0"),
                simple('<expr><num>1</num></expr><arop op="%"/><expr><num>1</num></expr>'),
                f'<cond>{simple()}<logop op="+"/>{simple()}</cond>',
                f'<cond>{simple()}<logop op="or">{simple()}</logop>{simple()}</cond>',
                '<!DOCTYPE cond [<!ENTITY e "1">]>' + simple(right="<num>&e;</num>"),
            )
        ),
        ('<!DOCTYPE cond SYSTEM "urn:other">' + simple(), UNSUPPORTED),
        (simple() + " " * 60_000, UNSUPPORTED),
        ("<cond>" * 31 + simple() + f'<logop op="or"/>{simple()}</cond>' * 31, UNSUPPORTED),
    ],
    ids=lambda value: str(value)[:16],
)
def test_bad_xml_is_refused_with_its_cause(document, cause):
    with pytest.raises(RuleError) as refusal:
        read_condition(document.encode())
    assert refusal.value.cause is cause


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1 + 0.2 == 0.3 and 1 / 3 * 3 == 1", True),
        ("1 + 2 * 3 == 7 and 8 - 2 - 1 == 5 and -n == -5", True),
        ("true or false and false", True),
        ("not off and n", True),
        ("1 < n < 5", False),
        ("08:00:01 == 28801 and sunday == 7", True),
        ("word == 'up'", True),
        ("n == '5' and off == 'false' and n != 'up'", True),
        ("off and lost", False),
        ("not lost", Unknown("lost has no value: no sensor")),
        ("other", Unknown("other has no value: it has not been read yet")),
        ("n / off > 1", Unknown("it divides by zero")),
        ("word > 1", Unknown("word is not a number")),
    ],
)
def test_a_condition_is_true_false_or_says_why_it_is_neither(text, expected):
    values = {"n": "5", "off": "false", "word": "up", "lost": Unknown("no sensor")}
    assert evaluate(parse_condition(text), values) == expected
