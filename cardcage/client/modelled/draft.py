"""Changes that a client gathers, and then sends as one edit. No one else sees or commits them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from backplane.errors import RpcError
from backplane.netconf.messages import required
from backplane.netconf.names import NMDA
from backplane.yang.encoding.listing import is_secret
from backplane.yang.encoding.xml_text import declarations, escape
from backplane.yang.path import Steps
from backplane.yang.schema.mounts import Position
from backplane.yang.schema.nodes import Kind, SchemaNode
from cardcage.client.modelled.branches import (
    Branch,
    Difference,
    differences,
    in_order,
    inner_xml,
    is_among,
    read_into,
    root_of,
)
from cardcage.client.modelled.models import Models
from cardcage.client.modelled.paths import (
    enter,
    is_one,
    is_state,
    namespaces_of,
    refusal,
    require_keys,
    takes_value,
    up,
    value_of,
    xpath_of,
)

_PATHS_IN_A_REQUEST = 50
_RUNNING = '<datastore xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores">ds:running</datastore>'


def put(root: Branch, at: Position, text: str | None) -> None:
    """Give a leaf the value that was typed, or make a node that takes none, and all on the way to it."""
    if not at.steps:
        raise refusal("name a node")
    node = at.nodes[-1]
    if node.kind is Kind.LEAF_LIST and text is not None and not at.steps[-1].key:
        at, text = enter(up(at), node, {".": text}), None
    require_keys(at)
    if takes_value(node):
        if text is None:
            raise refusal("give a value", at)
        try:
            text = value_of(at.schema, node, text)
        except RpcError as error:
            raise error.under(*at.steps) from None
    elif node.implicit:
        raise refusal(f"name a node in it: {', '.join(list(at.holder.by_name)[:20])}", at)
    elif text:
        raise refusal("this takes no value" + "; name a node in it" * bool(node.children), at)
    if node.parent and node in node.parent.keys:
        if text != at.steps[-2].key[node.parent.keys.index(node)]:
            raise refusal("a key cannot be changed; make another entry, and delete this one", at)
        at, text = up(at), None
    branch = root
    for node, step in zip(at.nodes, at.steps, strict=True):
        parent, branch = branch, branch.child(node, step)
        if branch.operation == "delete":
            branch.operation = "replace"
            parent.children[step] = parent.children.pop(step)
        elif not node.implicit:
            branch.operation = branch.operation or "merge"
    branch.text = text or ""


def _displaced_by(node: SchemaNode) -> list[SchemaNode]:
    """The nodes of the other cases of its choices (RFC 7950 section 7.9)."""
    return [
        other
        for choice, own in node.within
        for case, nodes in choice.cases.items()
        if case != own
        for other in nodes
    ]


def _without(branch: Branch, nodes: Iterable[SchemaNode]) -> None:
    if members := {node.member for node in nodes}:
        branch.children = {
            step: child
            for step, child in branch.children.items()
            if step.member not in members or child.operation == "delete"
        }


class Draft:
    """The changes of one command, or of one shell since its last commit. A refused change leaves no trace."""

    def __init__(self, models: Models) -> None:
        self._models, self.root = models, root_of(models.root)

    def __bool__(self) -> bool:
        return bool(self.root.children)

    @property
    def config(self) -> str:
        """The content of `<config>`."""
        return "".join(inner_xml(self.root))

    def set(self, at: Position, text: str | None) -> None:
        _require_configuration(at)
        if at.nodes and at.nodes[-1].module == "ietf-netconf-acm" and at.nodes[-1].name == "path":
            at.schema.mounted = self._models.mounted.namespaces()  # a rule may name the nodes of shelves
        put(self.root, at, text)

    def choose(self, at: Position) -> None:
        """Forget what was set earlier in other cases of the choices on the way to `at`."""
        for depth, node in enumerate(at.nodes):
            if node.within and (parent := self.root.at(at.steps[:depth])):
                _without(parent, _displaced_by(node))

    def delete(self, at: Position, *, look_first: bool) -> None:
        """A list without keys stands for its entries. Unless `look_first`, the commit finds absences."""
        if not at.steps:
            raise refusal("name a node")
        _require_configuration(at)
        require_keys(at, but_the_last=True)
        node, last = at.nodes[-1], at.steps[-1]
        if node.parent and node in node.parent.keys:
            raise refusal("a key goes only with its entry", at)
        above = [self.root.at(at.steps[:depth]) for depth in range(len(at.steps))]
        if any(branch and branch.operation in ("delete", "replace") for branch in above):
            stored = []
        elif is_one(node, last) and (not look_first or is_secret(node)):  # one may write it and not read it
            stored = [last]
        else:
            stored = [branch.step for branch in self._fetch([at], shallow=True).matching(at.steps)]
        drafted = [one.step for one in self.root.matching(at.steps) if one.operation != "delete"]
        if not stored and not drafted:
            raise RpcError("data-missing", "this does not exist", at.path)
        self._drop(at.steps)
        parent = self.root
        for way, step in zip(at.nodes[:-1] if stored else (), at.steps, strict=False):
            parent = parent.child(way, step)
        parent.children |= {step: Branch(node, step, operation="delete") for step in stored}

    def discard(self, at: Position) -> None:
        if not at.steps:
            self.root = root_of(self._models.root)
        elif not self._drop(at.steps):
            raise refusal("you have no change here", at)

    def _drop(self, steps: Steps) -> bool:
        def drop(branch: Branch, steps: Steps) -> bool:
            found = [child for step, child in branch.children.items() if is_among(step, steps[0])]
            dropped = [child for child in found if not steps[1:] or drop(child, steps[1:])]
            for child in dropped:
                if not steps[1:] or not (child.children or child.operation):
                    del branch.children[child.step]
            return bool(dropped)

        return drop(self.root, steps)

    def over(self, stored: Branch, scope: Steps = ()) -> Branch:
        """What a commit would make of `stored`, which was read for the path `scope`."""
        return _applied(stored, self.root, scope)

    def differences(self) -> Iterator[Difference]:
        """From running as it is now. Only what the changes touch is read."""
        touched = list(_touched(self.root, self._models.root))
        stored = self._fetch([at for at, is_whole in touched if is_whole], shallow=False)
        self._fetch([at for at, is_whole in touched if not is_whole], shallow=True, into=stored)
        return differences(stored, self.over(stored))

    def _fetch(self, paths: list[Position], *, shallow: bool, into: Branch | None = None) -> Branch:
        root = self._models.root
        stored, depth = into or root_of(root), "<max-depth>1</max-depth>" * shallow
        for start in range(0, len(paths), _PATHS_IN_A_REQUEST):
            some = paths[start : start + _PATHS_IN_A_REQUEST]
            declared = declarations({name: uri for at in some for name, uri in namespaces_of(at).items()})
            wanted = f"<xpath-filter{declared}>{escape('|'.join(map(xpath_of, some)))}</xpath-filter>"
            reply = self._models.client.call(f'<get-data xmlns="{NMDA}">{_RUNNING}{wanted}{depth}</get-data>')
            read_into(stored, root, required(reply, "data"))
        return stored


def _require_configuration(at: Position) -> None:
    if is_state(at):
        raise refusal("this is state, not configuration", at)


def _touched(change: Branch, at: Position) -> Iterator[tuple[Position, bool]]:
    """Each with whether all that is in it matters, or only that it exists."""
    for other in dict.fromkeys(n for one in change.children.values() for n in _displaced_by(one.node)):
        yield at.child(other, other.step), True
    for step, one in change.children.items():
        here = at.child(one.node, step)
        if one.operation in ("delete", "replace") or takes_value(one.node):
            yield here, True
            continue
        if not one.node.implicit:
            yield here, False
        yield from _touched(one, here)


def _applied(stored: Branch, change: Branch, scope: Steps) -> Branch:
    result = replace(stored, text=change.text, operation=change.operation, children=dict(stored.children))
    kept = {one.node for one in change.children.values() if one.operation != "delete"}
    _without(result, (other for node in kept for other in _displaced_by(node)))
    for step, one in change.children.items():
        if scope and not is_among(step, scope[0]):
            continue
        if one.operation == "delete" or (one.operation == "replace" and one.node.user_ordered):
            result.children.pop(step, None)
        if one.operation != "delete":
            old = None if one.operation == "replace" else result.children.get(step)
            new = result.children[step] = _applied(old or Branch(one.node, step), one, scope[1:])
            if not new.children and (one.node.implicit or scope[1:]):
                del result.children[step]
    result.children = in_order(result.children)
    return result
