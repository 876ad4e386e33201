"""Keeping a standby's parts in step with what the active master stores."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from backplane.yang.data.changes import diff
from backplane.yang.data.tree import Node
from master.access.caller import SYSTEM
from master.chassis import Chassis
from master.datastore.history import Entry


def follow(chassis: Chassis) -> None:
    chassis.store.on_news = partial(_heard_facts, chassis)
    chassis.store.on_followed = partial(_followed, chassis)


def _heard_facts(chassis: Chassis, facts: Mapping[str, object]) -> None:
    kinds = {name.partition("/")[0] for name in facts}
    if kinds & {"model", "given", "card"}:
        chassis.models.reload()
    if "card" in kinds:
        chassis.registry.reload()
    if kinds & {"model", "card", "retired"}:
        chassis.schema_served()
    if kinds & {"rule-author", "parameter-author"}:
        chassis.commits.rules.rights.reload()
    if "confirming" in kinds:
        chassis.confirmation.heard()
    if "account" in kinds:
        chassis.accounts.on_change(0)
    numbers = (name for name in facts if name.startswith("history/"))
    chassis.commits.history.stored({name: chassis.store.fact(name, Entry) for name in numbers})


def _followed(chassis: Chassis, before: Node) -> None:
    chassis.commits.index.clear()
    try:
        changes = diff(chassis.store.schema.root, before, chassis.store.tree)
    except KeyError:  # data went with its model
        known = {m: v for m, v in before.members.items() if m.partition(":")[0] in chassis.models.own_modules}
        changes = diff(chassis.store.schema.root, Node(known), chassis.store.tree)
    if changes:
        for listener in chassis.commits.on_commit:
            listener(SYSTEM, changes)
