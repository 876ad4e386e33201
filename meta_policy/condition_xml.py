"""Conditions in the XML of the draft's appendix A. No DTD is ever fetched."""

from __future__ import annotations

import re
from collections.abc import Callable

from lxml.etree import _Element as Element

from backplane.errors import RpcError, quoted
from backplane.netconf.parsing import parse_xml
from backplane.yang.encoding.xml_text import element
from meta_policy.condition_text import constant_text
from meta_policy.conditions import (
    ARITHMETIC,
    DECIMAL,
    MAX_DEPTH,
    Arithmetic,
    Comparison,
    Condition,
    Constant,
    Logic,
    Not,
    Term,
    Variable,
    negated,
    too_deep,
    within_limits,
)
from meta_policy.errors import Cause, RuleError

DTD = "urn:cardcage:dtd:cond:1"
DOCTYPE = f'<!DOCTYPE cond SYSTEM "{DTD}">'
MAX_BYTES = 60_000

_SIGNS = {"GT": ">", "LT": "<", "EQ": "==", "NE": "!=", "GE": ">=", "LE": "<="}
_ATTRIBUTES = {"cond": "not", "simple_cond": "comp", "logop": "op", "arop": "op"}
_COMPS = {sign: comp for comp, sign in _SIGNS.items()}
_PROLOG = re.compile(rb"""\s*(?:<\?xml[^>]*\?>)?\s*<!DOCTYPE\s+cond\s+SYSTEM\s+(["'])([^"'<>]*)\1\s*>""")


def condition_xml(condition: Condition, identify: Callable[[str], str] = str) -> str:
    """`identify` gives what stands for a parameter; over COPS that is its ParID."""

    def term(node: Term) -> str:
        if isinstance(node, Arithmetic):
            return f'<expr>{term(node.left)}<arop op="{node.operator}"/>{term(node.right)}</expr>'
        if isinstance(node, Variable):
            return f"<expr>{element('var', identify(node.name))}</expr>"
        return f"<expr>{element('num', constant_text(node))}</expr>"

    def cond(node: Condition) -> str:
        start, node = ('<cond not="true">', node.inner) if isinstance(node, Not) else ("<cond>", node)
        if isinstance(node, Logic):
            return f'{start}{cond(node.left)}<logop op="{node.operator}"/>{cond(node.right)}</cond>'
        terms = term(node.left) + term(node.right)
        return f'{start}<simple_cond comp="{_COMPS[node.operator]}">{terms}</simple_cond></cond>'

    return DOCTYPE + cond(condition)


def named_dtd(document: bytes) -> str | None:
    found = _PROLOG.match(document)
    return found[2].decode(errors="replace") if found else None


def read_condition(document: bytes, name: Callable[[str], str] = str) -> Condition:
    """`name` is the inverse of `identify`."""
    if len(document) > MAX_BYTES:
        raise RuleError(Cause.CONDITION_UNSUPPORTED, f"the condition is over {MAX_BYTES} bytes long")
    if prolog := _PROLOG.match(document):
        if (dtd := named_dtd(document)) != DTD:
            raise RuleError(Cause.CONDITION_UNSUPPORTED, f"the condition's DTD is {quoted(dtd)}, not {DTD}")
        document = document[prolog.end() :]
    try:
        root = parse_xml(document)
    except RpcError as error:
        raise _malformed(error.message) from None
    condition = within_limits(_cond(root, name, 1))
    for node in root.iter():
        _refuse_extras(node)
    return condition


def _refuse_extras(node: Element) -> None:
    """A misspelt `not` would otherwise turn the meaning round."""
    tag = str(node.tag)
    for attribute in node.attrib:
        if attribute != _ATTRIBUTES.get(tag):
            raise _malformed(f"{tag} has no attribute {quoted(attribute)}")
    if tag in ("logop", "arop") and len(node):
        raise _malformed(f"{tag} must be empty")
    if stray := (node.tail or "").strip() or (tag not in ("var", "par", "num") and (node.text or "").strip()):
        raise _malformed(f"the text {quoted(stray)} is outside any var or num")


def _malformed(why: str) -> RuleError:
    return RuleError(Cause.CONDITION_MALFORMED, f"in the condition, {why}")


def _shape(node: Element, depth: int) -> list[object]:
    if depth > MAX_DEPTH:
        raise too_deep()
    return [node.tag, *(child.tag for child in node)]


def _cond(node: Element, name: Callable[[str], str], depth: int) -> Condition:
    found: Condition
    match _shape(node, depth):
        case ["cond", "cond", "logop", "cond"] if (sign := node[1].get("op", "")) in ("and", "or"):
            found = Logic(sign, _cond(node[0], name, depth + 1), _cond(node[2], name, depth + 1))
        case ["cond", "simple_cond"] if (comp := node[0].get("comp", "")) in _SIGNS and len(node[0]) == 2:
            found = Comparison(_SIGNS[comp], *(_expr(side, name, depth + 1) for side in node[0]))
        case _:
            raise _malformed(
                "a cond holds two conds around a logop, or a simple_cond with comp and two exprs"
            )
    if node.get("not", "false") not in ("true", "false"):
        raise _malformed("`not` is true or false")
    return negated(found) if node.get("not") == "true" else found


def _expr(node: Element, name: Callable[[str], str], depth: int) -> Term:
    match _shape(node, depth):
        case ["expr", "expr", "arop", "expr"] if (sign := node[1].get("op", "")) in ARITHMETIC:
            return Arithmetic(sign, _expr(node[0], name, depth + 1), _expr(node[2], name, depth + 1))
        case ["expr", "var" | "par"] if (text := (node[0].text or "").strip()) and not len(node[0]):
            return Variable(name(text))
        case ["expr", "num"] if not len(node[0]):
            text = (node[0].text or "").strip()
            if re.fullmatch(f"-?{DECIMAL}", text):
                return Constant(text)
            if re.fullmatch("\"[^\"]*\"|'[^']*'", text):
                return Constant(text[1:-1], quoted=True)
            raise _malformed(f"{quoted(text)} is not a number")
    raise _malformed("an expr holds a var, a num, or two exprs around an arop")
