"""What the steps of a commit are for a managed card, and for a plain sub-agent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import msgspec
from lxml.etree import _Element as Element

from backplane.netconf import managed
from backplane.netconf.link import Label
from backplane.netconf.messages import child
from backplane.netconf.subtree import filter_for
from backplane.yang.changes import Change, diff
from backplane.yang.packing import pack
from backplane.yang.schema import Schema
from backplane.yang.tree import EMPTY, Node
from master.agents import Card, SubAgent
from master.commit_protocol import Step
from master.plain_edits import PlainEdit, write_back

BYTES_PER_TIMEOUT = 1 << 20  # a step's deadline grows by the card time-out for each such amount of change


class Participant(Protocol):
    @property
    def agent(self) -> SubAgent: ...

    async def take(self, step: Step, label: Label | None) -> None: ...


class CardPart:
    """A card that is not known to be in sync gets `whole_slice`, and works out the difference itself."""

    def __init__(
        self, card: Card, changes: Sequence[Change], whole_slice: Node | None, schema: Schema, timeout: float
    ) -> None:
        self.agent = card
        self.whole = whole_slice is not None
        self.doubts_at_start = card.doubts
        card.sequence += 1
        self._sequence = card.sequence
        self._link = card.link
        self._schema = schema
        self._path = changes[0].path if changes else None
        self._packed = pack(changes if whole_slice is None else diff(schema.root, EMPTY, whole_slice))
        weight = len(self._packed) + sum(256 for change in changes if change.after is None)
        self._seconds = timeout * (1 + weight // (BYTES_PER_TIMEOUT // 8) / 8)

    async def take(self, step: Step, label: Label | None) -> None:
        operation: msgspec.Struct
        if step is Step.CHECK:
            operation = managed.Check(self._sequence, self._seconds, self.whole, msgspec.Raw(self._packed))
        else:
            operation = (managed.Apply if step is Step.APPLY else managed.Undo)(self._sequence)
        body = managed.write(operation)
        await self.agent.ask(body, self._seconds, self._schema, step.value, label, self._path, self._link)


class PlainPart:
    """The draft has no check and no undo. So its data is read first, and written back after a failure."""

    def __init__(self, edit: PlainEdit, alone: bool, schema: Schema, timeout: float) -> None:
        self.agent = edit.agent
        self._edit = edit
        self._alone = alone  # then nothing can fail elsewhere, and the edit is only forwarded
        self._schema = schema
        self._timeout = timeout
        self._earlier: Element | None = None

    async def take(self, step: Step, label: Label | None) -> None:
        async def ask(body: str) -> Element:
            return await self.agent.ask(
                body, self._timeout, self._schema, step.value, label, self._edit.regions[0]
            )

        if step is Step.APPLY:
            await ask(self._edit.request)
        elif step is Step.CHECK and not self._alone:
            wanted = filter_for(self._edit.regions).xml(self._schema)
            self._earlier = child(
                await ask(f"<get-config><source><running/></source>{wanted}</get-config>"), "data"
            )
        elif step is Step.UNDO and self._earlier is not None:
            for request in write_back(self._edit, self._earlier):
                await ask(request)
