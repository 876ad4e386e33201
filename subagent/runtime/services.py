"""What a card does besides commits: state, RPCs and notifications."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf import managed
from backplane.netconf.filters import assemble, read_filter
from backplane.netconf.messages import OK, child, notification
from backplane.netconf.names import CARD_LINK
from backplane.yang.data.cursor import View
from backplane.yang.data.outline import outlined
from backplane.yang.data.tree import EMPTY, Node
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import quote
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.operations import ACTION, Message, find_operation, locate, read_message
from backplane.yang.path import Path
from backplane.yang.schema.nodes import Kind, Schema
from backplane.yang.schema.region import Region
from backplane.yang.xpath.place import Budget
from lfb.wiring import Request
from subagent.modules.handlers import HANDLER_SECONDS, HandlerRunner
from subagent.modules.module_set import ModuleSet
from subagent.runtime.layers import Layer
from subagent.state.card_state import CardState
from subagent.state.paths import instance_at


class Services:
    """Answers a master's requests for state, and its RPCs and actions."""

    def __init__(self, module_set: Callable[[], ModuleSet], runner: HandlerRunner) -> None:
        self._current = module_set
        self._runner = runner
        self.card_state = CardState(runner)

    @property
    def _module_set(self) -> ModuleSet:
        return self._current()

    @property
    def _schema(self) -> Schema:
        return self._module_set.schema

    async def state(self, operation: Element, layers: Iterable[Layer] = (), applied: Node = EMPTY) -> str:
        """The reply to a master's `<get>`, whose attributes are in docs/card-link.md."""
        module_set, schema = self._module_set, self._schema
        wanted = read_filter(child(operation, "filter"), schema)
        patience = min(0.8 * float(operation.get("seconds", "inf")), HANDLER_SECONDS)
        given = await self.card_state.read(
            module_set, wanted.reach(schema) if wanted else [Region()], patience
        )

        if operation.get("faults") != "true":  # such a master could not say that a module's state is missing
            for fault in (fault for fault in given.faults if fault.regions):
                raise fault.error()

        outline = wanted.outline(schema) if wanted else None

        def selected(tree: Node) -> str:
            if outline is not None:
                tree = outlined(schema.root, tree, outline)
            elif wanted and tree.members:
                root = View(schema).root(tree)
                tree = assemble(root, wanted.select(root, Budget(HANDLER_SECONDS)))
            return write_xml(schema, schema.root, tree)

        parts = [f"<data>{selected(given.owned)}</data>"]
        parts += (
            f'<layer xmlns="{CARD_LINK}" origin="{origin}" source={quote(source)}>{content}</layer>'
            for origin, source, layer in layers
            if (content := selected(layer))
        )
        if any(module_set.reports.values()):
            partial = ' partial="true"' * given.is_partial
            parts.append(f'<reported xmlns="{CARD_LINK}"{partial}>{selected(given.reported)}</reported>')
        parts += (
            f'<published xmlns="{CARD_LINK}" origin="{origin}" depth="{depth}">{selected(tree)}</published>'
            for origin, depth, tree in given.origins
        )
        if operation.get("applied") == "true":
            parts.append(f'<applied xmlns="{CARD_LINK}">{selected(applied)}</applied>')
        return "".join([*parts, *map(managed.write, given.faults)])

    async def rpc(self, operation: Element) -> str:
        """Or an action, which goes to the module that owns its node."""
        schema, name = self._schema, split_tag(operation)[1]
        caller = operation.attrib.pop("user", "") or None
        if operation.tag != ACTION and operation.tag not in schema.root.operations:
            raise RpcError("operation-not-supported", f"it has no operation {name}")
        located = locate(schema, operation[0] if operation.tag == ACTION else operation)
        given = read_message(schema, *located, is_relayed=True)
        handlers = self._module_set.operations.get(given.node, {})
        module = self._module_set.slices.owner(given.at) if given.at else next(iter(handlers), None)
        if module is None or module not in handlers:
            raise RpcError("operation-not-supported", f"it has no operation {given.node.name}")
        arguments = (*([Path(given.at)] if given.at else []), to_python(given.node, given.content))
        seconds = self._module_set.timeouts.get((given.node, module), HANDLER_SECONDS)
        with Request(caller):
            result = await self._runner.call(module, handlers[module], *arguments, seconds=seconds)
        try:
            output = EMPTY if result is None else from_json(schema, given.output(EMPTY).node, result)
        except RpcError as error:
            raise RpcError("operation-failed", f"module {module.name} gave bad output: {error}") from None
        return given.output(output).inner_xml() or OK


def notification_of(schema: Schema, name: str, content: Mapping[str, Any], at: object = None) -> str:
    node = find_operation(schema, Kind.NOTIFICATION, name)
    if node is None:
        raise ValueError(f"the card's models do not define exactly one notification {name}")
    try:
        path = instance_at(schema, str(at), node.parent) if at and not isinstance(at, Path) else at or Path()
        assert isinstance(path, Path)
        if schema.root.at(path.steps) is not node.parent:
            raise ValueError(f"the notification {name} must be sent at an instance of {node.parent}")
        event = Message(schema, node, path.steps, from_json(schema, node, content))
        event.checked()
    except RpcError as error:
        raise ValueError(f"bad notification {name}: {error}") from None
    return notification(event.xml())
