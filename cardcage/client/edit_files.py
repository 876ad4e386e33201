"""The files that `edit` reads: XML, JSON or YAML, bare or in the wrappers that other tools save.

Whatever in a file is not carried out is refused, or named in a note.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from pathlib import Path

from lxml import etree
from lxml.etree import _Element as Element

from backplane.errors import RpcError, SetupError, quoted
from backplane.files import read_text
from backplane.netconf.element_place import discard
from backplane.netconf.messages import child, choice_of, only_parameters, required, serialize, text_of
from backplane.netconf.names import CHASSIS, NETCONF, NMDA
from backplane.netconf.parsing import parse_xml
from backplane.netconf.shelf import NAME, ROOT, SHELVES
from backplane.yang.data.spellings import as_written
from backplane.yang.encoding.xml_reader import OPERATION, YANG, XmlEdit, operation_attribute, split_tag
from backplane.yang.encoding.xml_text import quote
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from cardcage.client.documents import UNAVAILABLE
from cardcage.client.json_files import parse_json
from cardcage.client.modelled.paths import refusal
from cardcage.client.session import Client
from cardcage.client.shelves import MountedSchemas

_DECLARATION = re.compile(r"^(\s*)<\?xml[^>]*\?>")
_END_OF_MESSAGE = re.compile(r"\]\]>\]\]>\s*\Z")
_WRAPPER_NAMESPACES = ("", NETCONF, NMDA, "urn:ietf:params:xml:ns:yang:ietf-restconf")
_JSON_WRAPPERS = ("ietf-restconf:data", "ietf-netconf:data", "ietf-netconf:config", "data", "config")
_REPLY_MARKS = (
    *(f"{{{CHASSIS}}}{name}" for name in ("unavailable", "problem", "source")),
    "{urn:ietf:params:xml:ns:yang:ietf-origin}origin",
)
_HAS_MARKS = etree.XPath(
    "boolean(descendant-or-self::*/@*"
    "[local-name()='unavailable' or local-name()='problem' or local-name()='origin'])"
)
_PARAMETERS = {
    "edit-config": ("target", "default-operation", "test-option", "error-option", "config"),
    "edit-data": ("datastore", "default-operation", "config"),
    "copy-config": ("target", "source"),
}

_Way = tuple[Hashable, ...]  # to a node, by the tags and keys of the elements


class EditFile:
    """One file as an edit of running. XML is read without the master's models, unless it needs them."""

    def __init__(self, file: Path, client: Client, *, replace: bool = False) -> None:
        self.default_operation = "merge"
        self.is_test_only = False
        self.notes: list[str] = []
        self._file, self._client, self._mounted = file, client, MountedSchemas(client)
        self._empty_lists: list[SchemaNode] = []  # at the top; XML cannot name one
        self._removals = ""
        self._may_hold_state = True
        try:
            self._read(read_text(file), replace)
        except RecursionError:
            raise SetupError(f"{file}: it is nested too deeply") from None
        except RpcError as error:
            raise SetupError(f"{file}: {error}") from None

    @property
    def config(self) -> str:
        """The content of `<config>`."""
        return self._removals + "".join(map(serialize, self._content))

    def send_with(self, send: Callable[..., None]) -> None:
        """`send` takes the content, and `default`. If state is refused, the rest goes again."""
        try:
            return send(self.config, default=self.default_operation)
        except RpcError as error:
            had_state = False
            with suppress(RpcError):  # the user may lack the right to fetch the models
                had_state = error.tag == "unknown-element" and self._leave_out_state()
            if not had_state:
                raise
        return send(self.config, default=self.default_operation)

    @cached_property
    def _schema(self) -> Schema:
        return self._client.schema()

    def _read(self, text: str, replace: bool) -> None:
        suffix, start = self._file.suffix.lower(), text.lstrip()[:1]
        if not start:
            raise SetupError(f"{self._file} is empty")
        is_xml = start == "<" or suffix == ".xml"
        if is_xml:
            self._content = self._from_xml(text)
        elif suffix == ".json" or (start in "{[" and suffix not in (".yaml", ".yml")):
            self._content = self._from_members(parse_json(self._file, text, Decimal))
        else:
            from cardcage.client.yaml_files import parse_yaml

            self._content = self._from_members(parse_yaml(self._file, text))
        if names := [name for name in self._content.keys() if name not in _REPLY_MARKS]:  # noqa: SIM118
            raise refusal(f"{names[0].rpartition('}')[2]} cannot stand on the whole file; put it on a node")
        has_marks = _HAS_MARKS(self._content)
        if has_marks and replace and any(one.get(UNAVAILABLE) for one in self._content.iter()):
            raise refusal("some of its data is marked as unavailable, and --replace would remove that")
        if has_marks or replace or not is_xml:
            self._leave_out_state()
        if replace:
            self._replace()
        if not (len(self._content) or self._removals or self.default_operation == "replace"):
            self.notes.append("it holds no configuration")

    def _from_members(self, document: object) -> Element:
        from cardcage.client.json_edits import as_config

        root = self._schema.root
        if not isinstance(document, dict):
            raise refusal("it is not XML, a JSON object or a YAML mapping")
        if (
            len(document) == 1
            and (name := next(iter(document))) in _JSON_WRAPPERS
            and name not in root.by_name
        ):
            document = document[name]
        for name, value in document.items() if isinstance(document, dict) else ():
            if name.rpartition(":")[2] == "nacm":  # its paths may name the modules of shelves
                self._schema.mounted = self._mounted.namespaces()
            if value == []:
                self._empty_lists += (
                    [root.children[name]] if name in root.children else root.named(None, name)
                )
        return parse_xml(as_config(document, self._schema, self._mounted).encode())

    def _from_xml(self, text: str) -> Element:
        if "<!DOCTYPE" in re.sub(r"<!--.*?-->|<!\[CDATA\[.*?\]\]>", "", text, flags=re.DOTALL):
            raise refusal("a document type declaration is not allowed")
        body = _END_OF_MESSAGE.sub("", _DECLARATION.sub(r"\1", text))
        # With a root of our own, since a file may hold several top-level nodes.
        content = parse_xml(f'<file xmlns:nc="{NETCONF}">{body}</file>'.encode())
        while True:
            _refuse_text(content)
            names = [name if uri in _WRAPPER_NAMESPACES else "" for uri, name in map(split_tag, content)]
            if "rpc-error" in names:
                raise refusal("it is an error reply, with no data")
            if names[1:] and (requests := {"rpc", *_PARAMETERS}.intersection(names)):
                raise refusal(f"it holds more than one {min(requests)}, and an edit is one request")
            if len(names) != 1 or not names[0]:
                return content
            if names[0] in _PARAMETERS:
                inner = self._from_request(content[0], names[0])
            elif names[0] in ("rpc", "rpc-reply", "data", "config"):
                inner = content[0]
            elif split_tag(content)[1] == "rpc":
                raise refusal(f"it is the request {names[0]}, not {' or '.join(_PARAMETERS)}")
            else:
                return content
            if split_tag(inner)[1].startswith("rpc"):
                inner.attrib.clear()  # they only tell one message from another
            elif len(inner) == 1 and inner.attrib and split_tag(inner[0])[0] in _WRAPPER_NAMESPACES:
                return inner
            content = inner

    def _from_request(self, request: Element, name: str) -> Element:
        only_parameters(request, *_PARAMETERS[name])
        _refuse_text(request)
        target = child(request, "target")
        stores = (
            [text_of(request, "datastore") or ""] if target is None else [split_tag(e)[1] for e in target]
        )
        if others := [store for store in stores if store.rpartition(":")[2] not in ("running", "")]:
            self.notes.append(f"it names the target {others[0]}, but this command edits running")
        errors = choice_of(request, "error-option", "stop-on-error", "rollback-on-error", "continue-on-error")
        if errors == "continue-on-error":
            self.notes.append("it asks for continue-on-error, but a commit is all or nothing")
        self.is_test_only = (
            choice_of(request, "test-option", "test-then-set", "set", "test-only") == "test-only"
        )
        if name == "copy-config":
            self.default_operation = "replace"
            only_parameters(source := required(request, "source"), "config")
            return required(source, "config")
        self.default_operation = choice_of(request, "default-operation", "merge", "replace", "none")
        return required(request, "config")

    def _leave_out_state(self) -> bool:
        """Whether there was any."""
        if not self._may_hold_state:
            return False
        self._may_hold_state = False
        had_content, left_out = len(self._content), Counter[str]()
        self._strip(self._content, self._schema, self._schema.root, (), left_out)
        if had_content and not len(self._content):
            raise SetupError(f"{self._file} holds only state, which cannot be set: {_listed(left_out)}")
        if left_out:
            self.notes.append(f"left out state, which cannot be set: {_listed(left_out)}")
        return bool(left_out)

    def _strip(
        self, holder: Element, schema: Schema, parent: SchemaNode, way: _Way, found: Counter[str]
    ) -> bool:
        """Whether it held any state. An entry that was there only for its state goes too."""
        held = _unmark(holder, found)
        schema, parent = self._below(holder, schema, parent)
        for element in list(holder):
            if (node := parent.by_tag.get(str(element.tag))) is None or operation_attribute(element):
                if node and node.config and not node.type and node.kind is not Kind.ANYDATA:
                    self._strip(element, schema, node, (*way, _identity(schema, node, element)), found)
            elif not node.config:
                found[node.name] += 1
                held = True
                discard(element)
            elif node.type or node.kind is Kind.ANYDATA:
                _unmark(element, found)
            elif self._strip(element, schema, node, at := (*way, _identity(schema, node, element)), found):
                held = True
                is_bare = len(element) == len(node.keys) and not element.attrib
                if is_bare and (node.implicit or at not in self._configured):
                    found[node.name] += not node.implicit
                    discard(element)
        return held

    def _below(self, holder: Element, schema: Schema, node: SchemaNode) -> tuple[Schema, SchemaNode]:
        """A shelf has models of its own."""
        if holder.tag == ROOT and len(holder) and (entry := holder.getparent()) is not None:
            schema = self._mounted.of(entry.findtext(NAME, ""))
            return schema, schema.root
        return schema, node

    @cached_property
    def _configured(self) -> dict[_Way, tuple[SchemaNode, Element]]:
        """The entries and containers that running has, in the top-level nodes that the file names."""

        def walk(
            holder: Element, schema: Schema, parent: SchemaNode, way: _Way
        ) -> Iterator[tuple[_Way, tuple[SchemaNode, Element]]]:
            schema, parent = self._below(holder, schema, parent)
            for element in holder:
                node = parent.by_tag.get(str(element.tag))
                if node and (node.has_entries or node.kind is Kind.CONTAINER):
                    yield (at := (*way, _identity(schema, node, element))), (node, element)
                    yield from walk(element, schema, node, at)

        tops = {split_tag(top) for top in self._content} | {(n.namespace, n.name) for n in self._empty_lists}
        wanted = "".join(f"<{name} xmlns={quote(namespace)}/>" for namespace, name in sorted(tops))
        return dict(walk(self._client.get(f"<filter>{wanted}</filter>"), self._schema, self._schema.root, ()))

    def _replace(self) -> None:
        """Each top-level node of the file, and of a shelf in it, takes the place of the one in running."""
        if self.default_operation == "none":
            raise refusal("it has the default-operation none, which --replace contradicts")
        self._removals = self._replace_in(self._content, self._schema, (), self._empty_lists)
        for root in self._content.iterfind(f"{SHELVES}/*/{ROOT}"):
            way, node = _Way(), self._schema.root
            for element in (*list(root.iterancestors())[1::-1], root):
                node = node.by_tag.get(str(element.tag), node)
                way += (_identity(self._schema, node, element),)
            if removals := self._replace_in(root, self._below(root, self._schema, node)[0], way, []):
                raise refusal(f"--replace cannot remove a shelf's top-level entries: {quoted(removals)}")

    def _replace_in(self, holder: Element, schema: Schema, way: _Way, empty: list[SchemaNode]) -> str:
        """An operation holds for one entry, so this gives the removals of a top-level list's others."""
        lists, named = set(empty), set()
        for top in holder:
            if (node := schema.root.by_tag.get(str(top.tag))) and node.has_entries:
                lists.add(node)
                named.add((*way, _identity(schema, node, top)))
            if top.tag != SHELVES and not operation_attribute(top):
                top.set(OPERATION, "replace")
                if node and node.user_ordered and not top.get(f"{{{YANG}}}insert"):
                    top.set(f"{{{YANG}}}insert", "last")
        removals = []
        for at, (node, entry) in self._configured.items() if lists else ():
            if node in lists and at[:-1] == way and at not in named:
                for inner in entry[len(node.keys) :]:
                    discard(inner)
                entry.set(OPERATION, "remove")
                removals.append(serialize(entry))
        return "".join(removals)


def _refuse_text(holder: Element) -> None:
    for text in (holder.text, *(inner.tail for inner in holder)):
        if text and text.strip():
            raise refusal(f"the text {quoted(text.strip())} stands outside the data; remove it")


def _identity(schema: Schema, node: SchemaNode, element: Element) -> Hashable:
    """A key that the master will refuse equals no other."""
    reader = XmlEdit(element)
    try:
        read = reader.text if node.type else reader.key
        return node.tag, read(schema, as_written(node), element)
    except RpcError:
        return element


def _unmark(element: Element, found: Counter[str]) -> bool:
    marks = [name for name in element.attrib if name in _REPLY_MARKS]
    for name in marks:
        found[f"@{name.rpartition('}')[2]}"] += 1
        del element.attrib[name]
    return bool(marks)


def _listed(found: Counter[str]) -> str:
    names = [f"{name} ({count})" if count > 1 else name for name, count in found.most_common() if count]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
