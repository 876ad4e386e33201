"""What may come next on a line, by the models and by the data that the master has now."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from backplane.errors import RpcError, SetupError
from backplane.yang.encoding.listing import is_secret
from backplane.yang.path import Step, literal
from backplane.yang.schema import types
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Kind, SchemaNode, per_node
from backplane.yang.schema.reference_types import IdentityRef, LeafRef, Union
from backplane.yang.xpath.syntax import Expr, Location, Operation, Start, leaf_name
from cardcage.client.modelled.branches import read_into, root_of
from cardcage.client.modelled.calls import ALL_CARDS, operations_at, split_assignment
from cardcage.client.modelled.paths import (
    identities_of,
    is_one,
    locate,
    members_of,
    namespaces_of,
    selection,
    short_name,
    takes_value,
    up,
    xpath_of,
)
from cardcage.client.modelled.words import Word, split
from cardcage.client.status import read_status
from cardcage.shell.interpreter import COMMANDS, COMMIT_OPTIONS, FORMS, Interpreter
from cardcage.shell.walk import Walk, settings, walk

MAX_ENTRIES = 100  # that are fetched of a list


@dataclass
class Choices:
    """For the word that begins at `start`, of which `typed` is there. Each has its description."""

    start: int
    typed: str
    words: dict[str, str] = field(default_factory=dict)
    about: str = ""  # the leaf whose value is due, and its type
    unfinished: set[str] = field(default_factory=set)  # the words that no space follows
    is_cut: bool = False  # a list has more entries that would fit

    def offer(self, words: Iterable[tuple[str, str]]) -> None:
        for word, description in words:
            if word.startswith(self.typed):
                self.words.setdefault(word, description)


def choices(shell: Interpreter, line: str) -> Choices:
    """`line` ends at the cursor."""
    words = split(line)
    is_begun = bool(words) and words[-1].end == len(line) and not words[-1].is_keyword("|")
    last = words.pop() if is_begun else Word("", len(line), len(line))
    found = Choices(last.start, last.text)
    if not words:
        found.offer((name, usage.purpose) for name, usage in COMMANDS.items())
    elif words[0].text == "commit":
        if not words[-1].is_keyword("confirmed", "comment"):
            found.offer(COMMIT_OPTIONS.items())
    elif words[0].text == "show" and any(word.is_keyword("|") for word in words):
        found.offer(FORMS.items() if words[-1].is_keyword("|", "display") else ())
    elif words[0].text in ("set", "delete", "discard", "show", "rpc"):
        shell.refresh()
        _Completer(shell, found).complete(words[0].text, words[1:])
    elif usage := COMMANDS.get(words[0].text):
        found.about = f"{words[0].text} {usage.arguments}".strip() + f": {usage.purpose}"
    return found


@per_node
def _leads_to_action(node: SchemaNode) -> bool:
    is_mount_point = "ietf-yang-schema-mount:mount-point" in node.extensions
    has_own = any(one.kind is Kind.ACTION for one in node.operations.values())
    return is_mount_point or has_own or any(map(_leads_to_action, node.children.values()))


def _type_text(type_: types.Type) -> str:
    name = type_.name if isinstance(type_, types.Integer) else type(type_).__name__.lower()
    limits = [*getattr(type_, "ranges", ()), *getattr(type_, "lengths", ())]
    if not limits:
        return name
    spans = " | ".join(f"{low}..{high}" if low != high else str(low) for low, high in limits[0].spans)
    return f"{name} of length {spans}" if hasattr(type_, "lengths") else f"{name} {spans}"


def _about(leaf: SchemaNode) -> str:
    kinds = " or ".join(dict.fromkeys(map(_type_text, members_of(leaf.type)))) or "XML"
    default = f", by default {' '.join(leaf.defaults)}" * bool(leaf.defaults)
    return f"{leaf.name}: {kinds}{default}\n{leaf.description}".strip()


def _named_values(type_: types.Type, typed: str) -> Iterator[tuple[str, str]]:
    if isinstance(type_, types.Boolean):
        yield from (("true", ""), ("false", ""))
    elif isinstance(type_, types.Enumeration):
        descriptions = dict(type_.descriptions)
        yield from ((name, descriptions.get(name, "")) for name in type_.values)
    elif isinstance(type_, types.Bits):
        *earlier, _ = typed.split(" ")
        yield from ((" ".join([*earlier, name]), "") for name in type_.positions if name not in earlier)
    elif isinstance(type_, IdentityRef):
        by_name: dict[str, list[str]] = {}
        for identity in identities_of(type_):
            by_name.setdefault(identity.partition(":")[2], []).append(identity)
        is_bare = ":" not in typed and any(name.startswith(typed) for name in by_name)
        for name, identities in by_name.items():
            for identity in identities:
                description = type_.schema.identity_descriptions.get(identity, "")
                yield name if is_bare and len(identities) == 1 else identity, description


@dataclass
class _Completer:
    shell: Interpreter
    found: Choices

    def complete(self, command: str, words: Sequence[Word]) -> None:
        root = self.shell.models.root
        if command == "set":
            *_, (last, value) = settings(root, words)
            if last.is_at_leaf and not last.key:
                if value is None and takes_value(last.at.nodes[-1]):
                    return self._values(last.at)
                last = Walk(up(last.at), None, ())
            self._next(last, state=False, may_be_new=True)
        elif command == "rpc":
            self._call(words)
        else:
            state = command == "show" and bool(words) and words[0].is_keyword("state")
            if command == "show" and not words:
                self.found.offer([("state", "With the state that the cards report.")])
            self._next(walk(root, words[state:], wildcards=command == "show"), state, may_be_new=False)

    def _next(self, last: Walk, state: bool, may_be_new: bool) -> None:
        at = last.at
        if last.key:
            leaf = at if last.key is at.nodes[-1] else at.child(last.key, last.key.step)
            self.found.about = _about(last.key)
            self._offer_stored(leaf, state)
            if may_be_new:
                self._values(leaf)
        elif last.is_at_leaf:
            self.found.about = _about(at.nodes[-1])
        else:
            self._nodes(node for node in at.holder.children.values() if state or node.config)

    def _nodes(self, nodes: Iterable[SchemaNode]) -> None:
        is_prefixed = ":" in self.found.typed
        for node in nodes:
            if not (node.parent and node in node.parent.keys):
                name = node.member if is_prefixed else short_name(node)
                self.found.offer([(name, node.description)])
                if name != node.name and node.name.startswith(self.found.typed):  # it needs its module
                    self.found.words[name] = node.description

    def _call(self, words: Sequence[Word]) -> None:
        last, found = walk(self.shell.models.root, words, to_operation=True), self.found
        at = last.at
        if last.key:
            self._next(last, state=True, may_be_new=False)
        elif not last.is_at_operation:
            self._nodes([*operations_at(at), *filter(_leads_to_action, at.holder.children.values())])
        elif words[-1].is_keyword("--card"):
            names = (agent["name"] for agent in read_status(self.shell.client)["sub-agents"])
            found.offer([(ALL_CARDS, "Every card that has the RPC."), *((name, "") for name in names)])
        elif (assignment := split_assignment(found.typed))[1] is None:
            above, slash, _ = found.typed.rpartition("/")
            for node in (locate(at, above) if above else at).holder.children.values():
                end = {Kind.CONTAINER: "/", Kind.LIST: "["}.get(node.kind, "=")
                found.offer([(f"{above}{slash}{short_name(node)}{end}", node.description)])
            found.unfinished.update(found.words)
            found.offer([("--card", "Choose who runs it.")] * (len(at.steps) == 1))
        else:
            path, typed = assignment[0], assignment[1] or ""
            inner = _Completer(self.shell, Choices(0, typed))
            inner._values(locate(at, path))
            found.about, found.is_cut = inner.found.about, inner.found.is_cut
            found.offer((f"{path}={word}", text) for word, text in inner.found.words.items())

    def _values(self, at: Position) -> None:
        leaf = at.nodes[-1]
        self.found.about = _about(leaf)
        for member in leaf.type.members if isinstance(leaf.type, Union) else [leaf.type]:
            if isinstance(member, LeafRef) and (target := self._follow(at, member.xpath.root)):
                self._offer_stored(target, state=not target.nodes[-1].config)
                if leaf.parent and leaf in leaf.parent.keys and leaf.parent in target.nodes[:-2]:
                    self._values(target)  # as in OpenConfig, the key only mirrors a leaf in its own entry
        for member in members_of(leaf.type):
            self.found.offer(_named_values(member, self.found.typed))

    def _offer_stored(self, at: Position, state: bool) -> None:
        """State costs the cards work, so it is not asked for where the configuration has enough."""
        if at.nodes[-1].config:
            self.found.offer((value, "") for value in self._stored(at, self.found.typed, state=False))
        if state and not self.found.is_cut:
            with suppress(RpcError):
                self.found.offer((value, "") for value in self._stored(at, self.found.typed, state=True))

    def _stored(self, at: Position, start: str, state: bool) -> list[str]:
        """The values of a leaf that begin with `start`, with the shell's own changes."""
        leaf, root = at.nodes[-1], self.shell.models.root
        if any(node.kind in (Kind.RPC, Kind.ACTION) for node in at.nodes):
            return []
        is_key = len(at.nodes) > 1 and leaf in at.nodes[-2].keys
        if is_secret(leaf) and not is_key:
            return []
        lists = [
            n for n, (node, step) in enumerate(zip(at.nodes, at.steps, strict=True)) if not is_one(node, step)
        ]
        tests = dict.fromkeys(lists, f"[position() <= {MAX_ENTRIES + 1}]")
        if lists and start:
            below = "/".join(step.member for step in at.steps[lists[-1] + 1 :]) or "."
            if not (leaf.type and leaf.type.prefixed):
                tests[lists[-1]] = f"[starts-with({below}, {literal(start)})]{tests[lists[-1]]}"
        data = self.shell.client.get(selection(xpath_of(at, tests), namespaces_of(at)), state=state)
        read_into(tree := root_of(root), root, data)
        scope = at.steps[: len(at.steps) - is_key]
        self.found.is_cut |= sum(1 for _ in tree.matching(scope)) > MAX_ENTRIES
        branches = (tree if state else self.shell.draft.over(tree, scope)).matching(scope)
        if is_key:
            return [branch.key[branch.node.key_names.index(leaf.name)] for branch in branches]
        return [branch.key[0] if leaf.has_entries else branch.text for branch in branches]

    def _follow(self, leaf: Position, path: Expr) -> Position | None:
        """Where a leafref's path leads from `leaf` (RFC 7950 section 9.9.2)."""
        if not isinstance(path, Location):
            return None
        at = up(leaf, len(leaf.steps)) if path.start is Start.ROOT else leaf
        for move in path.moves:
            if move.axis == "parent":
                at = up(at)
            elif len(nodes := at.holder.named(move.namespace, move.name or "")) == 1:
                known = dict(filter(None, (self._key_test(leaf, test) for test in move.predicates)))
                names = tuple(name for name in nodes[0].key_names if name in known)
                at = at.child(nodes[0], Step(nodes[0].member, tuple(known[n] for n in names), names))
            else:
                return None
        return at

    def _key_test(self, leaf: Position, test: Expr) -> tuple[str, str] | None:
        """Of `[key = current()/../other]`, if that other leaf has a value yet."""
        if not (isinstance(test, Operation) and (name := leaf_name(test.left))):
            return None
        if not (other := self._follow(leaf, test.right)) or not other.steps:
            return None
        entry = other.steps[-2] if other.steps[1:] else other.steps[-1]
        if (own := other.nodes[-1].name) in entry.key_names:
            return name, entry.key[entry.key_names.index(own)]
        with suppress(RpcError, SetupError):
            if len(values := self._stored(other, "", state=False)) == 1:
                return name, values[0]
        return None
