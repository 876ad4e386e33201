"""A shelf's part of an edit: cutting it out, judging it, and the edits that repeat it or take it back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

from lxml.etree import _Element as Element
from msgspec import Struct

from backplane.errors import RpcError, no_such
from backplane.netconf.element_place import discard
from backplane.netconf.messages import serialize
from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import SHELF, SHELVES
from backplane.netconf.subtree import filter_for
from backplane.yang.data.changes import Change, diff, patch
from backplane.yang.data.edit import Operation, element_error
from backplane.yang.data.tree import EMPTY, bare
from backplane.yang.encoding.xml_reader import (
    OPERATION,
    XmlEdit,
    operation_attribute,
    read_key,
    read_written,
    split_tag,
)
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.path import Path, Steps
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode, per_node
from backplane.yang.schema.region import Region, Selector
from master.access.mounted import MountedAccess
from master.access.rules import Right
from master.cards.shelves import OwedEdit, Shelf
from master.shelves.place import ModelledPlace, drop_unmodelled

_REPEATABLE = {"create": "merge", "delete": "remove"}


class ShelfEdit(Struct, frozen=True):
    """`config` starts at the mount point. `schema` is the shelf's as it was when the edit came."""

    shelf: Shelf
    schema: Schema
    default: Operation
    config: str

    def _parsed(self) -> Element:
        return parse_own(f"<config>{self.config}</config>")

    @property
    def reading(self) -> str:
        """The request for all that it could change."""
        tops = dict.fromkeys(Region((Selector(*split_tag(top)),)) for top in self._parsed())
        wanted = "" if self.default is Operation.REPLACE else filter_for(tops).xml()
        return f"<get-config><source><running/></source>{wanted}</get-config>"

    def changes(self, earlier: Element, access: MountedAccess) -> list[Change]:
        """What it makes of the `earlier` data, if the user may do that."""
        root, edit = self.schema.root, self._parsed()
        known = parse_own(serialize(earlier))
        has_unknown = drop_unmodelled(known, root)
        if access.is_unrestricted:
            drop_unmodelled(edit, root)
        elif has_unknown and (
            self.default is Operation.REPLACE
            or any(e.get(OPERATION) in ("replace", "delete", "remove") for e in edit.iter())
        ):
            raise access.denied(Right.DELETE, "data for which the shelf gives no model", Path())
        before = read_written(self.schema, root, known)
        after = XmlEdit(edit, self.default).applied(self.schema, before)
        changes = diff(root, before, after)
        access.check_changes(changes, after)
        return changes

    def repeated(self) -> OwedEdit:
        edit = self._parsed()
        for element in edit.iter():
            if operation := _REPEATABLE.get(element.get(OPERATION, "")):
                element.set(OPERATION, operation)
        return OwedEdit(self.default.value, "".join(map(serialize, edit)))

    def inverse(self, earlier: Element) -> OwedEdit:
        """Node by node where its effect can be worked out here. Else whole top-level nodes are put back."""
        root, edit, known = self.schema.root, self._parsed(), parse_own(serialize(earlier))
        if not (drop_unmodelled(known, root) or drop_unmodelled(edit, root)):
            with suppress(RpcError):  # the shelf may yet take it
                before = read_written(self.schema, root, known)
                changes = diff(root, before, XmlEdit(edit, self.default).applied(self.schema, before))
                if all(_stands_alone(root.at(change.path.steps), change) for change in changes):
                    return OwedEdit("merge", _undoing(self.schema, changes))
        return self._putting_back(parse_own(serialize(earlier)))

    def _putting_back(self, earlier: Element) -> OwedEdit:
        if self.default is Operation.REPLACE:
            return OwedEdit("replace", "".join(map(serialize, earlier)))
        held, pieces = self._by_identity(earlier), []
        for identity, place in self._by_identity(self._parsed()).items():
            if identity not in held:
                keys = [key.element for key in place.keys()]  # noqa: SIM118
                for inner in [inner for inner in place.element if inner not in keys]:
                    discard(inner)
                place.element.attrib.clear()
            top = held.get(identity, place).element
            top.set(OPERATION, "replace" if identity in held else "remove")
            pieces.append(serialize(top))
        return OwedEdit("merge", "".join(pieces))

    def _by_identity(self, data: Element) -> dict[object, ModelledPlace]:
        def identity(top: ModelledPlace) -> object:
            if top.node and top.node.has_entries:
                return top.element.tag, top.text if top.node.type else read_key(top.node, top.element)
            return top.element.tag

        return {identity(top): top for top in ModelledPlace(data, self.schema, self.schema.root).children()}


@per_node
def _has_conditions(top: SchemaNode) -> bool:
    return any(node.whens for node in top.walk())


def _stands_alone(node: SchemaNode, change: Change) -> bool:
    """The shelf removes nothing else because of it, and a merge puts it back where it was."""
    return not (_has_conditions(node.lineage[0]) or (node.user_ordered and change.before is not None))


def _undoing(schema: Schema, changes: Sequence[Change]) -> str:
    """What was made is removed, and what was there is merged."""

    def put_back(change: Change) -> Change:
        node = schema.root.at(change.path.steps)
        made = change.after if node.type or node.kind is Kind.ANYDATA else bare(change.path.steps[-1])
        return Change(change.path, None, made if change.before is None else change.before)

    def mark(parent: ModelledPlace, steps: Steps) -> None:
        for place in parent.children():
            assert place.node
            step = place.node.step
            if place.node.has_entries:
                key = (place.text or "",) if place.node.type else read_key(place.node, place.element)
                step = place.node.entry_step(key)
            if (*steps, step) in created:
                place.element.set(OPERATION, "remove")
            elif place.text is None:
                mark(place, (*steps, step))

    created = {change.path.steps for change in changes if change.before is None}
    tree = patch(schema.root, EMPTY, list(map(put_back, changes)))
    config = parse_own(f"<config>{write_xml(schema, schema.root, tree)}</config>")
    mark(ModelledPlace(config, schema, schema.root), ())
    return "".join(map(serialize, config))


def cut_edits(
    config: Element, default: Operation, schema: Schema, shelves: Mapping[str, Shelf]
) -> list[ShelfEdit]:
    """Take the shelves' parts out of `config`. One that it does not name is left alone, even by a replace."""
    edits: dict[str, ShelfEdit] = {}
    entry_node = schema.root.by_tag[SHELVES].by_tag[SHELF]
    for top in config.findall(SHELVES):
        above = _operation(top, default, "merge")
        for entry in top:
            _require_known(entry, {SHELF: entry_node})
            for member in entry:
                _require_known(member, entry_node.by_tag)
            (name,), inherited = read_key(entry_node, entry), _operation(entry, above, "merge")
            if (shelf := shelves.get(name)) is None:
                raise no_such("shelf", name, shelves)
            for root in entry.iterchildren("{*}root"):
                for element in root.iterdescendants():  # a shelf may pass over one without its namespace
                    if (given := element.attrib.pop("operation", "")) and OPERATION not in element.attrib:
                        element.set(OPERATION, given)
                operation, content = _operation(root, inherited, "merge", "replace"), map(serialize, root)
                earlier = edits.get(name, ShelfEdit(shelf, shelf.schema, operation, ""))
                if earlier.default is not operation:
                    raise RpcError("invalid-value", f"{name} is given twice, with different operations")
                edits[name] = ShelfEdit(shelf, shelf.schema, operation, earlier.config + "".join(content))
        discard(top)
    return [edit for edit in edits.values() if edit.config or edit.default is Operation.REPLACE]


def _require_known(element: Element, known: Mapping[str, object]) -> None:
    if element.tag not in known:
        name = split_tag(element)[1][:80]
        raise element_error(
            "unknown-element", name, f"there is no node {name} here; a shelf's data is in root"
        )


def _operation(element: Element, inherited: Operation, *allowed: str) -> Operation:
    given, name = operation_attribute(element), split_tag(element)[1]
    for attribute in set(element.keys()) - {OPERATION, "operation"}:
        info = [("bad-attribute", str(attribute).rpartition("}")[2]), ("bad-element", name)]
        raise RpcError("unknown-attribute", f"the attribute {info[0][1]} has no use on {name}", info=info)
    if given is not None and given not in allowed:
        advice = "put the operation on nodes in root, or see `cardcage forget`"
        raise RpcError("operation-not-supported", f"{given[:20]} cannot be done to {name}; {advice}")
    return Operation(given) if given else inherited
