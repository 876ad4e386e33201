"""What a card does besides commits: state, RPCs and notifications."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from functools import reduce
from typing import Any

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.filters import assemble, read_filter
from backplane.netconf.messages import OK, child, notification
from backplane.yang.cursor import View
from backplane.yang.json_codec import from_json, to_python
from backplane.yang.operations import find_operation, operation_xml, read_content
from backplane.yang.region import Region
from backplane.yang.schema import Kind, SchemaNode
from backplane.yang.tree import EMPTY, Node, overlay
from backplane.yang.xml_reader import split_tag
from backplane.yang.xml_writer import write_xml
from backplane.yang.xpath.place import Budget
from lfb import Module
from subagent.handlers import Caller
from subagent.loading import Loadout

HANDLER_SECONDS = 60.0  # the master stops waiting at its own deadline, which is usually sooner


class Services:
    def __init__(self, loadout: Loadout, caller: Caller) -> None:
        self._loadout = loadout
        self._schema = loadout.schema
        self._caller = caller

    async def state(self, operation: Element) -> str:
        schema = self._schema
        wanted = read_filter(child(operation, "filter"), schema)
        reach = wanted.reach(schema) if wanted else [Region()]
        modules = [
            module
            for module, regions in self._loadout.regions.items()
            if any(region.overlaps(reached) for region in regions for reached in reach)
        ]
        tree = reduce(overlay, await asyncio.gather(*map(self._state_of, modules)), EMPTY)
        if wanted:
            root = View(schema).root(tree)
            tree = assemble(root, wanted.select(root, Budget(HANDLER_SECONDS)))
        return f"<data>{write_xml(schema, schema.root, tree)}</data>"

    async def _state_of(self, module: Module) -> Node:
        if module.wiring.state is None:
            return EMPTY
        state = await self._caller.call(module, module.wiring.state, seconds=HANDLER_SECONDS)
        return self._loadout.slices.clip(self._read(module, "state", self._schema.root, state), module)

    async def rpc(self, operation: Element) -> str:
        node = self._schema.root.operations.get(str(operation.tag))
        if node is None or node.output is None or node not in self._loadout.rpcs:
            raise RpcError("operation-not-supported", f"it has no operation {split_tag(operation)[1]}")
        module, name = self._loadout.rpcs[node]
        given = to_python(node, read_content(self._schema, node, operation))
        result = await self._caller.call(module, module.wiring.rpcs[name], given, seconds=HANDLER_SECONDS)
        return write_xml(self._schema, node.output, self._read(module, "output", node.output, result)) or OK

    def _read(self, module: Module, what: str, node: SchemaNode, data: object) -> Node:
        try:
            return EMPTY if data is None else from_json(self._schema, node, data)
        except RpcError as error:
            raise RpcError("operation-failed", f"module {module.name} gave bad {what}: {error}") from None

    def notification(self, name: str, content: Mapping[str, Any]) -> str:
        node = find_operation(self._schema, Kind.NOTIFICATION, name)
        if node is None:
            raise ValueError(f"the card's models do not define exactly one notification {name}")
        try:
            return notification(operation_xml(self._schema, node, from_json(self._schema, node, content)))
        except RpcError as error:
            raise ValueError(f"bad notification {name}: {error}") from None
