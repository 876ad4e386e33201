"""Enforcing the constraints that the card's deviations add, since the master does not where data is shared.

Types, defaults and `not-supported` need nothing here: the card reads each change by its own schema.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from backplane.yang.data.changes import Change, diff
from backplane.yang.data.cursor import Cursor
from backplane.yang.data.tree import EMPTY
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import SchemaNode
from backplane.yang.validation.checks import check_must, check_reference
from backplane.yang.validation.full_check import check_uniques
from backplane.yang.validation.impact import Impact
from backplane.yang.validation.structure import check_choice, check_count, in_force
from backplane.yang.validation.watchers import Assertion, Reference
from subagent.modules.module_set import ModuleSet
from subagent.runtime.sources import ConfigSources


def check_deviations(now: ConfigSources, wanted: ConfigSources) -> None:
    module_set = wanted.module_set
    schema, deviated = module_set.schema, module_set.deviated
    if not deviated:
        return
    before = now.given if now.module_set is module_set else EMPTY
    changes = diff(schema.root, before, wanted.given)
    impact = Impact(schema, before, wanted.given, changes, None, set())
    for assertion, cursor in impact.affected(Assertion):
        if assertion.must in deviated.musts and module_set.owns(cursor.steps):
            check_must(cursor, assertion.must)
    for _, leaf in impact.affected(Reference):
        if leaf.schema in deviated.references and module_set.owns(leaf.steps):
            check_reference(leaf)
    for node in deviated.members:
        for parent in _parents(impact, changes, node):
            _check_member(module_set, parent, node)


def _check_member(module_set: ModuleSet, parent: Cursor, node: SchemaNode) -> None:
    """Of a list that it shares, the card counts and compares its own entries."""
    if not (module_set.owns((*parent.steps, node.step)) or parent.stored(node) is not None):
        return
    check_count(parent, node)
    if "unique" in node.deviated:
        check_uniques(parent, node)
    for choice, _ in node.within:
        if choice.deviated:
            check_choice(parent, choice)


def _parents(impact: Impact, changes: Sequence[Change], node: SchemaNode) -> Iterator[Cursor]:
    """The instances of a node's parent in which, or above which, something has changed."""
    assert node.parent
    anchors: dict[Steps, None] = {}
    for change in changes:
        steps, shared = change.path.steps, 0
        for step, level in zip(steps, node.parent.lineage, strict=False):
            if step.member != level.member or (level.has_entries and not step.key):
                break
            shared += 1
        # A change beside the way down matters only if the rest of that way exists by itself.
        rest = node.parent.lineage[shared:]
        if shared == len(steps) or (shared and all(level.implicit for level in rest)):
            anchors[steps[:shared]] = None
        elif not node.parent.lineage and steps[0].member == node.member:
            anchors[()] = None
    for anchor in anchors:
        if found := impact.new.at(anchor):
            yield from filter(in_force, found.below(node.parent))
