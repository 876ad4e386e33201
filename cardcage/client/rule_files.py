"""Rule files: from TOML to an edit of cardcage-rules."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from backplane.directory import NAME, NAME_RULE
from backplane.errors import SetupError, quoted
from backplane.files import read_toml
from backplane.netconf.names import NETCONF
from backplane.yang.encoding.xml_text import element, escape
from backplane.yang.path import literal
from backplane.yang.schema.types import NOT_XML
from meta_policy import condition_text
from meta_policy.condition_xml import read_condition
from meta_policy.errors import Cause, RuleError
from meta_policy.rules import NAMESPACE, filled

_RULE_KEYS = ("name", "cards", "attributes", "priority", "when", "hold_on", "hold_off", "set", "remove")
_SOURCES = ("state", "value", "clock")
_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000}


class RuleFile:
    """One file of rules and parameters, for `rule apply` and `check`."""

    def __init__(self, file: Path) -> None:
        self._file = file
        document = read_toml(file)
        try:
            _only(document, ("parameters", "rule"))
            self._parameters = _typed(document, "parameters", dict, "tables like [parameters.NAME]") or {}
            self._rules = _typed(document, "rule", list, "written [[rule]]") or []
        except ValueError as error:
            raise SetupError(f"{file}: {error}") from None
        if not self._parameters and not self._rules:
            raise SetupError(f"{file} has no [[rule]] and no [parameters.NAME]")

    def summary(self) -> str:
        counts = ((len(self._rules), "rule"), (len(self._parameters), "parameter"))
        return " and ".join(f"{count} {what}{'s' * (count != 1)}" for count, what in counts)

    def edit(self, installed: Mapping[str, Mapping[str, Any]] | None) -> str:
        """A rule with only a condition, or only actions, updates that half of one that is `installed`."""
        parts, seen, subject = [], set(), ""
        try:
            for name, given in self._parameters.items():
                subject = f"parameter {name[:80]}"
                parts.append(_parameter(name, given))
            for number, given in enumerate(self._rules, 1):
                subject = f"rule number {number}"
                name = _typed(given, "name", str, "text") if isinstance(given, dict) else None
                if not name or not NAME.fullmatch(name):
                    raise ValueError(f"it needs a name of {NAME_RULE}")
                subject = f"rule {name}"
                if name in seen:
                    raise ValueError("the file has two rules of that name")
                seen.add(name)
                parts.append(_rule(given, {} if installed is None else installed.get(name)))
        except (ValueError, RuleError) as error:
            raise SetupError(f"{self._file}: {subject}: {error}") from None
        return rules_edit("".join(parts))


def rules_edit(content: str) -> str:
    return f'<rules xmlns="{NAMESPACE}" xmlns:nc="{NETCONF}">{content}</rules>'


def _only(table: Mapping[str, Any], keys: Collection[str]) -> None:
    for key in table.keys() - set(keys):
        close = get_close_matches(key, keys, 1)
        hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
        raise ValueError(f"unknown key {quoted(key)}; {hint}")


def _typed(table: Mapping[str, Any], key: str, kind: type, what: str) -> Any:
    if key in table and type(table[key]) is not kind:
        raise ValueError(f"{key} must be {what}")
    return table.get(key)


def _text(value: object) -> str:
    if not isinstance(value, str | int | Decimal) or NOT_XML.search(str(value)):
        raise ValueError(f"{quoted(value)} must be a number, true, false or printable text")
    if isinstance(value, Decimal):
        if not value.is_finite() or abs(value.adjusted()) > 40:
            raise ValueError(f"{quoted(str(value))} must be a number of at most 40 digits")
        return f"{value:f}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _duration(table: Mapping[str, Any], key: str) -> str:
    if key not in table:
        return ""
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,3})?) ?(ms|s|m|h)", str(table[key]))
    milliseconds = int(Decimal(found[1]) * _MILLISECONDS[found[2]]) if found else -1
    least = 10 if key == "every" else 0
    if not least <= milliseconds < 2**32:
        raise ValueError(f'{key} must be a time like "200ms", "5s" or "2m", from {least} ms to 49 days')
    return element(key.replace("_", "-"), milliseconds)


def _parameter(name: str, given: object) -> str:
    if not condition_text.NAME.fullmatch(name):
        raise ValueError("its name must be letters, digits and underscores, since conditions use it")
    if not isinstance(given, dict):
        raise ValueError(f"write it as a table, [parameters.{name}]")
    _only(given, (*_SOURCES, "every", "zone"))
    if sum(source in given for source in _SOURCES) != 1:
        raise ValueError("give exactly one of state, value and clock")
    if ("zone" in given) != ("clock" in given):
        raise ValueError('a clock needs a zone, such as "UTC" or "Europe/Paris", and nothing else takes one')
    if given.get("clock", "weekday") not in ("time-of-day", "weekday"):
        raise ValueError('clock is "time-of-day" or "weekday"')
    leaves = "".join(element(key, _text(given[key])) for key in (*_SOURCES, "zone") if key in given)
    content = element("name", name) + leaves + _duration(given, "every")
    return f'<parameter nc:operation="replace">{content}</parameter>'


def _settings(path: str, value: object) -> Iterator[tuple[str, str]]:
    """A table sets the nodes within a node, and an array the entries of a leaf-list."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _settings(f"{path}/{name}", inner)
        if not value:
            yield path, ""
    elif isinstance(value, list):
        if not value:
            raise ValueError(f"the array for {quoted(path)} is empty; to take entries away, use `remove`")
        yield from ((f"{path}[.={literal(_text(entry))}]", "") for entry in value)
    else:
        yield path, _text(value)


def _variable(name: str) -> str:
    """As text, a ParID would be read as a constant."""
    plain = filled(name, None, Cause.CONDITION_MALFORMED)
    if not condition_text.NAME.fullmatch(plain) or plain in condition_text.RESERVED:
        raise ValueError(f"in the condition, a var must hold a parameter's name, not {quoted(name)}")
    return name


def _condition(given: Mapping[str, Any]) -> str:
    text = _text(_typed(given, "when", str, "text in quotes"))
    if text.lstrip().startswith("<"):
        text = condition_text.condition_text(read_condition(text.strip().encode(), _variable))
    condition_text.parse_condition(filled(text, None, Cause.CONDITION_MALFORMED))
    return element("when", text)


def _actions(given: Mapping[str, Any]) -> tuple[dict[str, str], list[str]]:
    """The values to set, by path, and the paths to remove."""
    table = _typed(given, "set", dict, "a table of paths and values") or {}
    settings: dict[str, str] = {}
    for path, value in (setting for item in table.items() for setting in _settings(*item)):
        if settings.setdefault(path, value) != value:
            raise ValueError(f"it gives {quoted(path)} two values")
    removals = [_text(path) for path in _typed(given, "remove", list, "an array of paths") or ()]
    if not (settings or removals) and ("set" in given or "remove" in given):
        raise ValueError("it has no actions; `set` and `remove` are empty")
    return settings, removals


def _rule(given: Mapping[str, Any], installed: Mapping[str, Any] | None) -> str:
    _only(given, _RULE_KEYS)
    priority = _typed(given, "priority", int, "a whole number")
    if not 0 <= (priority or 0) < 1 << 16:
        raise ValueError("priority must be from 0 to 65535")
    cards = _typed(given, "cards", list, "an array of names")
    cards = cards and [_text(card) for card in cards]
    attributes = _typed(given, "attributes", dict, "a table")
    if cards == []:
        raise ValueError("cards is empty; leave it out to choose every card")
    settings, removals = _actions(given)
    acts = bool(settings or removals)
    whole = acts and "when" in given
    if not whole and installed is None:
        lack = "actions; give `set` or `remove`" if "when" in given else "condition; give `when`"
        raise ValueError(f"it has no {lack}")
    parts = [element("name", given["name"]), _duration(given, "hold_on"), _duration(given, "hold_off")]
    if priority is not None:
        parts.append(element("priority", priority))
    if "when" in given:
        parts.append(_condition(given))
    parts += (element("card", card) for card in dict.fromkeys(cards or ()))
    parts += (_pair("attribute", "name", name, _text(value)) for name, value in (attributes or {}).items())
    parts += (_pair("set", "path", path, value) for path, value in settings.items())
    parts += (element("remove", path) for path in dict.fromkeys(removals))
    if not whole and installed:  # a merge would keep what the file no longer lists
        if acts:
            parts += _drop(installed, "set", settings, key="path")
            parts += _drop(installed, "remove", removals)
        if cards:
            parts += _drop(installed, "card", cards)
        if attributes is not None:
            parts += _drop(installed, "attribute", attributes, key="name")
    return f'<rule nc:operation="{"replace" if whole else "merge"}">{"".join(parts)}</rule>'


def _drop(installed: Mapping[str, Any], member: str, kept: Iterable[str], key: str = "") -> Iterator[str]:
    """Removals of the installed entries that are not `kept`. A list has a `key`, and a leaf-list none."""
    present = {entry[key] if key else entry for entry in installed.get(member, ())}
    for name in present.difference(kept):
        yield f'<{member} nc:operation="remove">{element(key, name) if key else escape(name)}</{member}>'


def _pair(member: str, key: str, name: str, value: str) -> str:
    return f"<{member}>{element(key, _text(name))}{element('value', value)}</{member}>"
