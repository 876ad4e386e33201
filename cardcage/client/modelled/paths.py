"""Paths and values as people type them: no prefix where there is no doubt, and the nearest name for a slip.

A path is a `Position`. A step of it may give only some of a list's keys, and then stands for many entries.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches

from backplane.errors import RpcError, no_such, quoted
from backplane.netconf.parsing import parse_xml
from backplane.yang.encoding.xml_text import declarations, quote
from backplane.yang.path import Step, json_form
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.reference_types import IdentityRef, InstanceIdentifier, LeafRef, Union
from backplane.yang.schema.types import NO_PREFIXES, NOT_XML, Empty, Enumeration, Type
from backplane.yang.xpath.syntax import (
    Expr,
    Location,
    Move,
    Prefixes,
    Start,
    key_tests,
    operands,
    parse_xpath,
)


class _AsTyped(dict[str | None, str]):
    """Leaves each prefix as it is. What it means depends on the shelf that the path is in by then."""

    def __contains__(self, prefix: object) -> bool:
        return True

    def __missing__(self, prefix: str) -> str:
        return prefix


def refusal(message: str, at: Position | None = None) -> RpcError:
    return RpcError("invalid-value", message, at.path if at else None)


def short_name(node: SchemaNode) -> str:
    """With its module only if a sibling has the same name."""
    return node.member if node.parent and len(node.parent.by_name.get(node.name, ())) > 1 else node.name


def matching(at: Position, name: str, among: Iterable[SchemaNode]) -> list[SchemaNode]:
    """A prefix is a module's name, or the prefix that the module gives itself."""
    prefix, _, bare = name.rpartition(":")
    found = [node for node in among if node.name == bare]
    return [node for node in found if node.module == prefix] or [
        node for node in found if not prefix or at.schema.modules[node.module].prefix == prefix
    ]


def only_one(at: Position, name: str, what: str, among: Sequence[SchemaNode]) -> SchemaNode:
    found = matching(at, name, among)
    if len(found) > 1:
        raise refusal(f"{name} is ambiguous; write {' or '.join(node.member for node in found)}", at)
    if not found:
        names = (node.member if ":" in name else node.name for node in among)
        raise no_such(what, name, dict.fromkeys(names)).under(*at.steps)
    return found[0]


def node_named(at: Position, name: str) -> SchemaNode:
    named = at.holder.by_name.get(name.rpartition(":")[2], [])
    return only_one(at, name, "node", matching(at, name, named) or list(at.holder.children.values()))


def key_leaves(node: SchemaNode) -> dict[str, SchemaNode]:
    """By their names. A leaf-list is its own key, named `.`."""
    return dict(zip(node.key_names, node.keys or (node,), strict=False))


def enter(at: Position, node: SchemaNode, keys: Mapping[str, str]) -> Position:
    """`keys` are as they were typed."""
    leaves = key_leaves(node)
    for name in keys.keys() - leaves.keys():
        raise no_such("key", name, leaves).under(*at.steps, node.step)
    try:
        typed = {name: value_of(at.schema, leaf, keys[name]) for name, leaf in leaves.items() if name in keys}
    except RpcError as error:
        raise error.under(*at.steps, node.step) from None
    return at.child(node, Step(node.member, tuple(typed.values()), tuple(typed)))


def up(at: Position, levels: int = 1) -> Position:
    """It does not leave a shelf."""
    depth = max(len(at.steps) - levels, at.mount_depth)
    return at._replace(steps=at.steps[:depth], nodes=at.nodes[:depth])


def is_state(at: Position) -> bool:
    return not all(node.config for node in at.nodes)


def is_one(node: SchemaNode, step: Step) -> bool:
    """Whether the step names one node, and not several entries."""
    return not node.has_entries or 0 < len(step.key) == len(node.key_names)


def require_keys(at: Position, *, but_the_last: bool = False) -> None:
    for depth, (node, step) in enumerate(zip(at.nodes, at.steps, strict=True), 1):
        if not is_one(node, step) and not (but_the_last and depth == len(at.steps)):
            lacking = " and ".join(name for name in node.key_names if name not in step.key_names)
            why = "give a value" if node.type else f"say which {node.name}, by its {lacking or 'keys'}"
            raise refusal(why).under(*at.steps[:depth])


def _plain_moves(path: Expr) -> tuple[Move, ...] | None:
    if isinstance(path, Location) and isinstance(path.start, Start):
        return path.moves if all(move.is_child and move.name for move in path.moves) else None
    return None


def _follow(at: Position, moves: Iterable[Move], *, any_predicate: bool) -> Position:
    for move in moves:
        node = node_named(at, f"{move.namespace}:{move.name}" if move.namespace else move.name or "")
        tests = key_tests(move.predicates)
        keys = {name: value for name, value, is_prefix in tests or () if not is_prefix}
        is_of_keys = tests is not None and len(keys) == len(tests)
        if any_predicate and not (is_of_keys and keys.keys() <= {*node.key_names}):
            keys = {}
        elif not is_of_keys:
            raise refusal("a predicate must give a key once, as [key='value']").under(*at.steps, node.step)
        at = enter(at, node, keys)
    return at


def locate(at: Position, text: str) -> Position:
    """Follow an XPath of names and keys down from `at`."""
    if (moves := _plain_moves(parse_xpath(text, _AsTyped()).root)) is None:
        raise refusal(f"{quoted(text)} must be a plain path, such as /vlans/vlan[id='10']/name")
    return _follow(at, moves, any_predicate=False)


def require_known(root: Position, xpath: str) -> list[Position]:
    """Where the plain paths of a filter lead, which may have any predicates and be joined by `|`."""
    paths = map(_plain_moves, operands(parse_xpath(xpath, _AsTyped()).root, "|"))
    return [_follow(root, moves, any_predicate=True) for moves in paths if moves is not None]


def require_readable(root: Position, xpath: str, state: bool) -> list[Position]:
    """The same, for a read that has `state` or only configuration."""
    paths = require_known(root, xpath)
    if not state and (of_state := list(filter(is_state, paths))):
        raise refusal("this is state; give --state", of_state[0])
    return paths


def xpath_of(at: Position, tests: Mapping[int, str] | None = None) -> str:
    """With module names as prefixes. `tests` are further predicates, by the index of their step."""
    steps = (
        f"/{step.member}{step.predicates(f'{step.module}:')}{(tests or {}).get(index, '')}"
        for index, step in enumerate(at.steps)
    )
    return "".join(steps) or "/*"


def namespaces_of(at: Position) -> dict[str, str]:
    """Those that `xpath_of` uses, in names and in keys that are identities."""
    in_keys = (value.partition(":")[0] for step in at.steps for value in step.key)
    known = at.schema.namespaces
    return {name: known[name] for name in in_keys if name in known} | {
        n.module: n.namespace for n in at.nodes
    }


def selection(xpath: str, namespaces: Mapping[str, str] | None = None) -> str:
    return f'<filter type="xpath"{declarations(namespaces or {})} select={quote(xpath)}/>'


def members_of(type_: Type | None) -> Iterator[Type]:
    """The built-in types that a value may be of, behind unions and leafrefs."""
    if isinstance(type_, Union):
        for member in type_.members:
            yield from members_of(member)
    elif isinstance(type_, LeafRef):
        yield from members_of(type_.base)
    elif type_:
        yield type_


def takes_value(node: SchemaNode) -> bool:
    """Beside its path: a leaf-list's value is a part of that."""
    is_leaf = node.kind is Kind.LEAF and not all(isinstance(one, Empty) for one in members_of(node.type))
    return is_leaf or node.kind is Kind.ANYDATA


def identities_of(type_: IdentityRef) -> list[str]:
    return [name for name, bases in type_.schema.identities.items() if type_.bases <= bases]


def require_text(text: str) -> str:
    if NOT_XML.search(text):
        raise refusal(f"{quoted(text)} holds a character that YANG does not allow, or is not UTF-8")
    return text


def value_of(schema: Schema, leaf: SchemaNode, text: str) -> str:
    """The canonical form of what was typed. That of anydata is XML."""
    require_text(text)
    if leaf.type is None:
        parse_xml(f"<value>{text}</value>".encode())
        return text
    prefixes: Prefixes = dict(schema.known_prefixes.items()) if leaf.type.prefixed else NO_PREFIXES
    try:
        return leaf.type.parse(text, prefixes)
    except RpcError as error:
        members, names = list(members_of(leaf.type)), list[str]()
        for member in members:
            if isinstance(member, Enumeration):
                names += member.values
            elif isinstance(member, IdentityRef):
                known = identities_of(member)
                if len(found := [name for name in known if name.partition(":")[2] == text]) > 1:
                    raise refusal(f"{text} is ambiguous; write {' or '.join(found)}") from None
                if found:
                    return found[0]
                names += known if ":" in text else (name.partition(":")[2] for name in known)
        if text.startswith("/") and any(isinstance(member, InstanceIdentifier) for member in members):
            require_keys(named := locate(Position(schema), text))
            return json_form(named.path)
        close = get_close_matches(text[:256], names, 1)
        raise refusal(error.message + "".join(f"; did you mean {name}?" for name in close)) from None
