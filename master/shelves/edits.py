"""A shelf's part of an edit: cutting it out, judging it, and the edits that repeat it or take it back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lxml.etree import _Element as Element

from backplane.errors import RpcError, no_such
from backplane.netconf.element_place import discard
from backplane.netconf.messages import serialize
from backplane.netconf.parsing import parse_own
from backplane.netconf.shelf import SHELF, SHELVES
from backplane.netconf.subtree import filter_for
from backplane.yang.data.changes import Change, diff
from backplane.yang.data.edit import Operation, element_error
from backplane.yang.encoding.xml_reader import OPERATION, XmlEdit, read_key, read_xml, split_tag
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.region import Region, Selector
from master.access.mounted import MountedAccess
from master.access.rules import WRITES, Right
from master.cards.shelves import OwedEdit, Shelf
from master.shelves.place import ModelledPlace, drop_unmodelled

_REPEATABLE = {"create": "merge", "delete": "remove"}


@dataclass(frozen=True)
class ShelfEdit:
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
        if access.has_all(*WRITES):
            drop_unmodelled(edit, root)
        elif has_unknown and (
            self.default is Operation.REPLACE
            or any(e.get(OPERATION) in ("replace", "delete", "remove") for e in edit.iter())
        ):
            raise access.denied(Right.DELETE, "data for which the shelf gives no model", Path())
        before = read_xml(self.schema, root, known)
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
        """Each top-level node that it touches is put back whole, or removed."""
        earlier = parse_own(serialize(earlier))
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
    given, name = element.get(OPERATION, element.get("operation")), split_tag(element)[1]
    for attribute in set(element.keys()) - {OPERATION, "operation"}:
        info = [("bad-attribute", str(attribute).rpartition("}")[2]), ("bad-element", name)]
        raise RpcError("unknown-attribute", f"the attribute {info[0][1]} has no use on {name}", info=info)
    if given is not None and given not in allowed:
        advice = "put the operation on nodes in root, or see `cardcage forget`"
        raise RpcError("operation-not-supported", f"{given[:20]} cannot be done to {name}; {advice}")
    return Operation(given) if given else inherited
