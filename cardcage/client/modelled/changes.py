"""Following changes to data (RFC 8641), with a copy of it that tells what a lost connection has hidden."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import unquote

from lxml.etree import _Element as Element

from backplane.errors import RpcError, SetupError
from backplane.netconf.messages import child
from backplane.netconf.names import SUBSCRIBED, YANG_PUSH
from backplane.terminal import one_line
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.encoding.xml_text import escape
from backplane.yang.schema.mounts import Position
from cardcage.client.modelled.branches import Branch, Difference, differences, read_into, root_of
from cardcage.client.modelled.models import Models
from cardcage.client.modelled.paths import node_named, refusal, require_known
from cardcage.client.session import Client

_DATASTORES = "urn:ietf:params:xml:ns:yang:ietf-datastores"
_OPERATIONAL = f'<datastore xmlns="{YANG_PUSH}" xmlns:ds="{_DATASTORES}">ds:operational</datastore>'


class ChangeFollower:
    """For `watch --changes`. Each subscription begins with all the data, which is compared with the copy."""

    def __init__(self, xpath: str) -> None:
        self._xpath = xpath
        self._models: Models | None = None
        self._copy: Branch | None = None
        self._is_incomplete = False

    def subscribe(self, client: Client) -> None:
        if self._models:
            self._models.use(client)
        else:
            self._models = Models(client)
            require_known(self._models.root, self._xpath)  # or a slip would be watched for ever
        wanted = f'<datastore-xpath-filter xmlns="{YANG_PUSH}">{escape(self._xpath)}</datastore-xpath-filter>'
        terms = f'{_OPERATIONAL}{wanted}<on-change xmlns="{YANG_PUSH}"/>'
        client.call(f'<establish-subscription xmlns="{SUBSCRIBED}">{terms}</establish-subscription>')

    @property
    def is_ready(self) -> bool:
        return self._copy is not None

    def idle(self, client: Client) -> None:
        client.clock()

    def take(self, notification: Element) -> Iterator[dict[str, Any]]:
        update = next(one for one in notification if split_tag(one)[1] != "eventTime")
        name, found = split_tag(update)[1], list[Difference]()
        if name == "subscription-terminated":
            reason = update.findtext("{*}reason", "").rpartition(":")[2]
            ended = f"the master has ended the subscription ({reason})"
            # One that was killed ends the watch. After a failover, `watch` subscribes again.
            raise refusal(ended) if reason == "no-such-subscription" else SetupError(ended)
        if name not in ("push-update", "push-change-update"):
            return
        is_incomplete = child(update, "incomplete-update") is not None
        why = update.findtext(".//{*}yang-patch/{*}comment") if is_incomplete else None
        if why or (is_incomplete and not self._is_incomplete):
            reason = f": {why}" if why else "; `cardcage status` shows who is away"
            print(one_line(f"cardcage: some of the data is missing{reason}"), file=sys.stderr, flush=True)
        self._is_incomplete = is_incomplete
        if (contents := child(update, "datastore-contents")) is not None:
            old, self._copy = self._copy, self._read(self._root, contents)
            found += differences(old, self._copy) if old else ()
        for edit in update.iterfind("{*}datastore-changes/{*}yang-patch/{*}edit"):
            found += self._edited(edit)
        for one in found:
            values = {"before": one.before, "after": one.after}
            told = {"time": notification.findtext("{*}eventTime"), "path": str(one.path)}
            yield told | {side: text for side, text in values.items() if text is not None}

    @property
    def _root(self) -> Position:
        assert self._models
        return self._models.root

    def _read(self, at: Position, holder: Element) -> Branch:
        assert self._models
        if read_into(branch := root_of(at), at, holder):  # it has nodes of a module that was loaded since
            self._models.refresh()
            at = self._root.descend(at.steps)
            read_into(branch := root_of(at), at, holder)
        return branch

    def _target(self, resource: str) -> Position:
        """RFC 8040 section 3.5.3."""
        at = self._root
        for segment in filter(None, resource.split("/")):
            name, is_entry, keys = segment.partition("=")
            node = node_named(at, name if ":" in name else f"{at.holder.module}:{name}")
            at = at.child(
                node, node.entry_step(tuple(map(unquote, keys.split(",")))) if is_entry else node.step
            )
        return at

    def _edited(self, edit: Element) -> Iterable[Difference]:
        assert self._models
        resource, value = edit.findtext("{*}target", ""), child(edit, "value")
        if self._copy is None or edit.findtext("{*}operation") == "move":
            return ()
        try:
            at = self._target(resource)
        except RpcError:
            self._models.refresh()
            at = self._target(resource)
        way = [self._copy]
        for node, step in zip(at.nodes[:-1], at.steps, strict=False):
            way.append(way[-1].child(node, step))
        held, last = way[-1].children, at.steps[-1]
        new = {} if value is None else self._read(self._root.descend(at.steps[:-1]), value).children
        steps = (
            [last]
            if last.key or not at.nodes[-1].has_entries
            else [s for s in held if s.member == last.member]
        )
        old = {step: held.pop(step) for step in steps if step in held}
        held |= new
        return [d for step in old | new for d in differences(old.get(step), new.get(step), tuple(way[1:]))]
