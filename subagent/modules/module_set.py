"""Binding a card's modules to the schema that their models make."""

from __future__ import annotations

import logging
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from weakref import WeakKeyDictionary

from backplane.errors import RpcError, SetupError
from backplane.yang.compiler.cached import load_schema
from backplane.yang.data.masks import Mask, mask_of
from backplane.yang.data.routing import Following, Routing
from backplane.yang.data.slices import Slices
from backplane.yang.data.tree import EMPTY, Node, overlay
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.operations import find_operation, operations_of
from backplane.yang.path import Steps
from backplane.yang.schema.nodes import Kind, Schema, SchemaNode
from backplane.yang.schema.region import Region, parse_regions
from backplane.yang.schema.revisions import others_named
from backplane.yang.schema.sources import Model, find_models
from backplane.yang.validation.compatibility import check_tree_fits
from backplane.yang.validation.outside_reads import imported_and_read, outside_reads
from lfb import sm
from lfb.forces.classes import LfbClass, class_id
from lfb.module import Module
from lfb.wiring import Handler
from subagent.modules.deviated import Deviated, find_deviated

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModuleSet:
    """A card's modules, with what they own and answer."""

    schema: Schema
    regions: dict[Module, list[Region]]
    slices: Slices[Module]
    operations: dict[SchemaNode, dict[Module, Handler]]
    initial: Node
    deviated: Deviated
    follows: dict[Module, list[Region]]
    reports: dict[Module, list[Region]]
    routing: Routing[Module]
    reads: tuple[Region, ...]  # given to no module, but needed to tell which defaults are in use

    @property
    def has_other_revisions(self) -> bool:
        """Whether an import names a revision that is not the one in use."""
        return any("@" in name for name in self.schema.models)

    def owns(self, steps: Steps) -> bool:
        """Whether a node is a module's, and so not of the card's own management."""
        return self.slices.owner(steps) is not None and steps[0].member != sm.TOP

    def can_read(self, steps: Steps) -> bool:
        """Whether a module owns, follows or reports a node."""
        return self.owns(steps) or any(self.routing.followers(steps)) or bool(self._reporters.owner(steps))

    @cached_property
    def _reporters(self) -> Slices[Module]:
        return Slices(self.schema, ((m, region) for m, regions in self.reports.items() for region in regions))

    def initial_of(self, names: Sequence[str]) -> Node:
        trees = {module.name: _INITIAL[module] for module in self.regions}
        if missing := set(names) - trees.keys():
            raise RpcError("in-use", f"it has not loaded {min(missing)} yet")
        return reduce(overlay, (trees[name] for name in names), EMPTY)

    @cached_property
    def timeouts(self) -> dict[tuple[SchemaNode, Module], float]:
        """Of the RPCs and actions that have their own."""
        return {
            (node, module): seconds
            for module in self.regions
            for (kind, name), seconds in module.wiring.timeouts.items()
            if (node := find_operation(self.schema, Kind(kind), name))
        }


_MODELS: WeakKeyDictionary[Module, dict[str, Model]] = WeakKeyDictionary()
_INITIAL: WeakKeyDictionary[Module, Node] = WeakKeyDictionary()  # it may be large, and outlives a schema


def _models_of(module: Module) -> dict[str, Model]:
    """As they were when it was loaded, whatever has since become of its files."""
    if module not in _MODELS:
        _MODELS[module] = find_models(module.yang, module.yang_dirs, module.features, [module.home])
    return _MODELS[module]


def class_of(module: Module, module_set: ModuleSet) -> LfbClass:
    """Its components are what it owns, its capabilities its features, and its events its notifications."""
    own = [name for name, model in _models_of(module).items() if model.implemented]
    return LfbClass(
        class_id(module.name),
        module.name,
        module.version,
        tuple(map(str, module_set.regions[module])),
        tuple(f"{name}:{feature}" for name in own for feature in module_set.schema.modules[name].features),
        tuple(
            op.member
            for op in operations_of(module_set.schema)
            if op.kind is Kind.NOTIFICATION and op.module in own
        ),
    )


def _required_first(modules: Sequence[Module]) -> list[Module]:
    """The order in which they start and apply. Those that require nothing stay as they were given."""
    for module in modules:
        if module.name == "card":
            raise SetupError("a module cannot be named card, which stands for the card itself")
        if missing := set(module.requires) - {other.name for other in modules}:
            raise SetupError(f"the module {module.name} depends on {min(missing)}")
    needs = {module: [other for other in modules if other.name in module.requires] for module in modules}
    try:
        ordered = [module for module in TopologicalSorter(needs).static_order() if module.requires]
    except CycleError as error:
        names = sorted({module.name for module in error.args[1]})
        raise SetupError(f"these modules require each other: {', '.join(names)}") from None
    return [*(module for module in modules if not module.requires), *ordered]


def _schema_of(modules: Sequence[Module], one_revision: bool) -> Schema:
    """Of two revisions of a model, the newer is in use."""
    offered: list[Model] = []
    models: dict[str, Model] = find_models(["cardcage-element"])
    for module in modules:
        for name, model in {**module.wiring.models, **_models_of(module)}.items():
            older, newer = sorted((models.get(name, model), model), key=lambda model: model.revision)
            models[name] = newer.also_used_as(older)
            offered.append(model)
    models = others_named(models.values(), offered, models) | models
    if one_revision:
        models = {name: model for name, model in models.items() if "@" not in name}
    schema = load_schema(models)
    if read := imported_and_read(schema):
        with suppress(SetupError):  # then the card does without
            schema = load_schema(models | {name: replace(models[name], implemented=True) for name in read})
            schema.models = {
                name: models[name] for name in schema.models
            }  # the chassis need not implement them
    return schema


def _handlers_of(modules: Sequence[Module], schema: Schema) -> dict[SchemaNode, dict[Module, Handler]]:
    """Several modules may handle one action, each on the nodes that it owns."""
    operations: dict[SchemaNode, dict[Module, Handler]] = {}
    for module in modules:
        wiring = module.wiring
        for kind, what, handlers in ((Kind.RPC, "RPC", wiring.rpcs), (Kind.ACTION, "action", wiring.actions)):
            for name, handler in handlers.items():
                cannot = f"module {module.name} cannot handle the {what} {name}"
                node = find_operation(schema, kind, name)
                if node is None:
                    raise SetupError(f"{cannot}: its models do not define exactly one of that name")
                if kind is Kind.RPC and node in operations:
                    raise SetupError(f"{cannot}: another module handles it")
                operations.setdefault(node, {})[module] = handler
    return operations


def _regions(module: Module, relation: str, paths: Sequence[str], schema: Schema) -> list[Region]:
    prefixes: dict[str | None, str] = dict(schema.known_prefixes.items())
    try:
        return [region.resolved(schema) for path in paths for region in parse_regions(path, prefixes)]
    except RpcError as error:
        raise SetupError(f"module {module.name}: {error} (in `{relation}`)") from None


def _routing(
    schema: Schema, owners: Slices[Module], follows: dict[Module, list[Region]], reads: Sequence[Region]
) -> Routing[Module]:
    """A follower is given the nodes of its own models. An owner is given all but those of a follower's."""

    def hiding(names: Set[str]) -> Mask:
        return mask_of(schema.root, lambda node: node.module in names) if names else {}

    following = [
        Following([module], regions, hiding(schema.modules.keys() - _models_of(module).keys()))
        for module, regions in follows.items()
        if regions
    ]
    brought = {name for one in following for name in _models_of(one.holders[0])}
    masks = {m: hiding(brought - _models_of(m).keys() - m.wiring.models.keys()) for m in follows}
    return Routing(schema, owners, masks, [*following, Following([], reads, {})] if reads else following)


def fitting(module_set: ModuleSet, tree: Node) -> ModuleSet:
    """The same modules with one revision for every import, if `tree` fits only that.

    So release 0.1.0 reads them, and so a master goes on reading the texts that it stored.
    """
    try:
        if module_set.has_other_revisions:
            check_tree_fits(module_set.schema, tree)
    except RpcError as misfit:
        with suppress(RpcError, SetupError):
            other = bind(list(module_set.regions), one_revision=True)
            check_tree_fits(other.schema, tree)
            log.warning("imports get the newest revision, since the one they name does not fit: %s", misfit)
            return other
    return module_set


def bind(modules: Sequence[Module], *, one_revision: bool = False) -> ModuleSet:
    modules = _required_first(modules)
    schema = _schema_of(modules, one_revision)
    regions = {module: _regions(module, "owns", module.owns, schema) for module in modules}
    follows = {module: _regions(module, "follows", module.follows, schema) for module in modules}
    reports = {module: _regions(module, "reports", module.reports, schema) for module in modules}
    initial = EMPTY
    for module in modules:
        try:
            if module not in _INITIAL:
                _INITIAL[module] = from_json(schema, schema.root, module.initial)
            initial = overlay(initial, _INITIAL[module])
        except RpcError as error:
            raise SetupError(f"module {module.name}: {error}") from None
    operations = _handlers_of(modules, schema)
    for one, other in combinations(modules, 2):
        if one.name == other.name:
            raise SetupError(f"two modules are named {one.name}")
        if shared := next((a for a in regions[one] for b in regions[other] if a.overlaps(b)), None):
            raise SetupError(f"the modules {one.name} and {other.name} both own {shared}")
    slices = Slices(schema, ((module, region) for module in modules for region in regions[module]))
    deviated = find_deviated(schema, [region for owned in regions.values() for region in owned])
    reads = outside_reads(schema, [r for some in (*regions.values(), *follows.values()) for r in some])
    return ModuleSet(
        schema,
        regions,
        slices,
        operations,
        initial,
        deviated,
        follows,
        reports,
        _routing(schema, slices, follows, reads),
        tuple(reads),
    )
