"""The page's tables of rules and of OpFlex. Each has its first rows, and the number of all."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from backplane.errors import RpcError
from backplane.opflex.modelled import MODULE as OPFLEX
from backplane.yang.data.tree import Entry, Node, as_node
from backplane.yang.encoding.listing import SECRET, is_secret
from backplane.yang.schema.nodes import Schema
from master.management import Overview
from master.web.bounds import MAX_ROWS, cut, few
from master.web.readings import Reading
from meta_policy.actions import resolve
from meta_policy.errors import Cause
from meta_policy.rules import MODULE as RULES
from meta_policy.rules import PARAMETER, RULE, entries, filled

T = TypeVar("T")
Table = dict[str, Any]


def _table(items: Collection[T], row: Callable[[T], list[object]]) -> Table:
    return {"total": len(items), "rows": list(map(row, islice(items, MAX_ROWS)))}


def _grouped(by_card: Mapping[str, str]) -> list[str]:
    """Cards that say the same share a line."""
    groups: dict[str, list[str]] = {}
    for card, text in by_card.items():
        groups.setdefault(text, []).append(card)
    return few([f"{text}: {', '.join(few(cards))}" for text, cards in groups.items()])


def _is_secret(schema: Schema, source: str) -> bool:
    try:
        return bool(source) and is_secret(
            schema.root.at(resolve(filled(source, None, Cause.BAD_PARAMETER), schema))
        )
    except RpcError:
        return "{" in source  # only a card's attributes would tell


def rule_tables(schema: Schema, tree: Node, readings: Mapping[str, Reading]) -> dict[str, Table]:
    rules, parameters = entries(tree, RULE), entries(tree, PARAMETER)

    def leaf(entry: Entry | None, name: str) -> str:
        return cut(as_node(entry).members.get(f"{RULES}:{name}"))

    def rule(key: tuple[str, ...]) -> list[object]:
        found = {card: one.rules[key[0]] for card, one in readings.items() if key[0] in one.rules}
        states = {card: f"{state} ({why})" if why else state for card, (state, why) in found.items()}
        return [key[0], leaf(rules.get(key), "priority"), leaf(rules.get(key), "when"), _grouped(states)]

    def parameter(key: tuple[str, ...]) -> list[object]:
        entry = parameters.get(key)
        source = leaf(entry, "state") or leaf(entry, "clock") or f"set to {leaf(entry, 'value')}"
        values = {card: one.parameters[key[0]] for card, one in readings.items() if key[0] in one.parameters}
        if _is_secret(schema, str(as_node(entry).members.get(f"{RULES}:state", ""))):
            values = dict.fromkeys(values, SECRET)
        return [key[0], source, _grouped(values)]

    return {"rules": _table(list(rules), rule), "parameters": _table(list(parameters), parameter)}


def opflex_tables(overview: Overview) -> dict[str, Table]:
    state = partial(overview.own_state, f"{OPFLEX}:opflex")

    def columns(*names: str) -> Callable[[dict[str, Any]], list[object]]:
        return lambda entry: [_properties(entry) if n == "property" else cut(entry.get(n)) for n in names]

    faults = [one for one in state("observable") if one["kind"] == "fault"]
    faults.sort(key=lambda one: one["reported-at"], reverse=True)
    return {
        "elements": _table(
            state("element"), columns("name", "address", "dialect", "policy-leases", "endpoint-leases")
        ),
        "endpoints": _table(state("endpoint"), columns("uri", "declared-by", "property")),
        "faults": _table(faults, columns("uri", "reported-by", "reported-at", "property")),
    }


def _properties(entry: dict[str, Any]) -> list[str]:
    return few(
        [
            f"{one['name']} = {value['uri'] if kind == 'reference' else value}"
            for one in entry.get("property", ())
            for kind, value in one.items()
            if kind != "name"
        ]
    )
