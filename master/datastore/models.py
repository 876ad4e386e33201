"""The chassis's YANG models: the master's own, the operator's, and those that cards bring.

One revision of each is in use, and others are kept for the imports that name them.
All but the master's own are kept in the store.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from backplane.errors import RpcError, SetupError
from backplane.netconf.managed import ModelStub
from backplane.storage.store import Store
from backplane.yang.compiler.cached import load_schema
from backplane.yang.data.tree import Node
from backplane.yang.schema.comparison import added, counterparts, demands
from backplane.yang.schema.nodes import MARKS, Schema
from backplane.yang.schema.revisions import dated, others_named, require_flawless, require_named_revisions
from backplane.yang.schema.sources import Model, find_models
from backplane.yang.validation.compatibility import check_tree_fits
from backplane.yang.validation.full_check import validate_present
from master.cards.agents import CardRecord
from master.cards.shelves import note_mounted_modules
from master.datastore.confinement import Arrival, with_deviations_confined
from master.datastore.given_models import (
    NETCONF_FEATURES,
    SCHEMA_MOUNT,
    SUBSCRIBING,
    given_models,
    own_names,
    require_own_state,
    subscribing_names,
)
from master.settings import Settings

log = logging.getLogger(__name__)


class Models:
    """Which text of each model the chassis serves, and what a card's arrival makes of that."""

    def __init__(self, store: Store, settings: Settings) -> None:
        """Mounts the store. What `unstored` gives must then be written."""
        self._store = store
        features = {"ietf-netconf": NETCONF_FEATURES + ("startup",) * settings.startup}
        self._own = find_models([*own_names(settings), SCHEMA_MOUNT], features=features)
        self.own_modules = frozenset(n for n, m in self._own.items() if m.implemented and n != SCHEMA_MOUNT)
        subscribing = subscribing_names(settings)
        needed = find_models(subscribing, features=SUBSCRIBING)
        self._own |= {name: needed[name] for name in subscribing}
        # What those import is served only until the operator or a card brings a text of its own.
        self._fallbacks = {name: model for name, model in needed.items() if name not in self._own}
        stored = self._merged(self._own, store.facts("model", Model).values())
        given = given_models(settings)
        firm = {name: model for name, model in self._own.items() if name not in subscribing}
        require_own_state((m for m in given.values() if not _has_text(stored, m)), firm)
        self._given_models = given
        self._features_given_for = {name for name, model in given.items() if model.features is not None}
        for name in self._features_given_for & self.own_modules:
            log.warning("the features given for %s are passed over: the master serves its own", name)
        self._features_given_for -= self.own_modules
        self._given = given.keys() | store.facts("given", bool).keys()
        self._masters_models = {
            n: m for n, m in self._with_given(self._own).items() if m != self._fallbacks.get(n)
        }
        models = self._confined(self._with_given(stored), self._cards_records())
        for name in sorted(self._given & models.keys()):
            if trees := SUBSCRIBING.keys() & set(models[name].confined):
                log.warning(
                    "%s's deviations of %s are passed over: the master needs all of it", name, min(trees)
                )
        schema = self._compile(models)
        self._warn_of_older("the settings give", given.values(), schema)
        require_named_revisions((m for n, m in given.items() if not _has_text(stored, m)), given)
        if schema.flaws:
            require_flawless(schema, self._compile(self._confined(stored, self._cards_records())))
            for flaw in schema.flaws.values():
                log.warning("a stored model is not valid, and is served as before: %s", flaw)
        store.mount(schema)
        if any(_as_stored(models[name]) != _as_stored(stored.get(name)) for name in models):
            try:
                self.check_data(store.schema, store.tree, self._cards_records())
            except RpcError as error:
                raise SetupError(
                    f"the stored configuration does not fit the given modules: {error}"
                ) from None
        elif any(model.confined for model in models.values()):
            try:
                check_tree_fits(store.schema, store.tree)
            except RpcError as error:
                log.warning("a stored value fits only a card's deviation; change or remove it: %s", error)

    def _warn_of_older(self, who: str, offered: Iterable[Model], schema: Schema) -> None:
        """A card of an earlier release has earlier revisions of the master's own models, as is expected."""
        for model in offered:
            held = schema.models.get(model.name, model)
            if model.implemented and model.revision < held.revision and model.name not in self._own:
                log.warning(
                    "%s revision %s of %s, but the chassis goes on serving the later %s; "
                    "to go back, give the earlier text a later revision date",
                    *(who, model.revision or "(none)", model.name, held.revision),
                )

    def _with_given(self, stored: Mapping[str, Model]) -> dict[str, Model]:
        return self._with_given_features(self._merged(stored, self._given_models.values()))

    def _with_given_features(self, models: dict[str, Model]) -> dict[str, Model]:
        given = self._given_models
        return models | {
            name: replace(models[name], features=given[name].features) for name in self._features_given_for
        }

    @property
    def _masters(self) -> Set[str]:
        """The master's own models and the operator's, with all that they import."""
        return self._given | self._own.keys()

    def _confined(self, models: Mapping[str, Model], records: Sequence[CardRecord]) -> dict[str, Model]:
        replaced = {n for n, m in self._given_models.items() if n in models and models[n].text != m.text}
        return with_deviations_confined(models, records, self._masters, self._given - replaced)

    def has_configured_subscriptions(self) -> bool:
        """Whether the operator or a card has brought their model too, and so answers for them."""
        brought = self._given.union(*(record.models for record in self._cards_records()))
        return not brought.isdisjoint(SUBSCRIBING)

    def _compile(self, models: Mapping[str, Model], *, restore_marks: bool = True) -> Schema:
        """The operator's marks hold even where the store has a card's later revision without them."""
        schema = load_schema(models)
        note_mounted_modules(self._store, schema)
        # Or a card could take the prefix that an operator writes in an access rule.
        masters = self._masters
        own = [module for module in schema.modules.values() if module.name in masters]
        schema.known_prefixes |= {m.prefix: m.namespace for m in own} | {m.name: m.namespace for m in own}
        if restore_marks and self._has_other_text(models, self._masters_models):
            for node, twin in counterparts(self._masters_schema.root, schema.root):
                if twin:
                    twin.extensions |= node.extensions & MARKS
        return schema

    def _has_other_text(self, one: Mapping[str, Model], other: Mapping[str, Model]) -> bool:
        """Whether the two differ in the text of any of the master's models."""
        return any(
            one[n].text != other[n].text for n in self._masters_models.keys() & one.keys() & other.keys()
        )

    @cached_property
    def _masters_schema(self) -> Schema:
        return load_schema(self._fallbacks | self._masters_models)

    def reload(self) -> None:
        """Another master has stored models, or cards' records."""
        store = self._store
        self._given |= store.facts("given", bool).keys()
        models = self._with_given(self._merged(self._own, store.facts("model", Model).values()))
        models = self._confined(models, self._cards_records())
        if not _is_compiled(models, store.schema):
            store.schema = self._compile(models)

    def unstored(self) -> dict[str, object]:
        """What this master serves, and the store does not hold yet."""
        self._store.schema.derived.pop("stored", None)
        return self.facts(self._store.schema)

    def _cards_records(self) -> list[CardRecord]:
        return list(self._store.facts("card", CardRecord).values())

    def _merged(self, base: Mapping[str, Model], arriving: Iterable[Model]) -> dict[str, Model]:
        """The newer revision wins. At the same revision, the text that arrives does."""
        base = {name: model for name, model in base.items() if model != self._fallbacks.get(name)}
        models, arriving = dict(base), list(arriving)
        for model in arriving:
            held = models.get(model.name, model)
            if model.name not in self.own_modules and "@" not in model.name:
                newer, older = (model, held) if model.revision >= held.revision else (held, model)
                models[model.name] = newer.also_used_as(older)
        # A text that is held already goes on with the revisions that it has had.
        new = [model for model in arriving if not _has_text(base, model)]
        return (
            self._fallbacks
            | others_named(new, arriving, models)
            | others_named(models.values(), base.values(), models)
            | models
        )

    def needs_text(self, stub: ModelStub, card: str, schema: Schema) -> bool:
        """Whether a card's model would be the chassis's. At one revision, only a sole user may change it."""
        held = schema.models.get(stub.name)
        is_unused = stub.name in self._store.schema.retired or held == self._fallbacks.get(stub.name)
        if held and is_unused:
            return stub.digest != held.digest
        if held is None or stub.revision != held.revision:
            return held is None or (stub.revision > held.revision and stub.name not in self.own_modules)
        if stub.digest == held.digest or stub.name in self._masters_models:
            return False
        records = self._store.facts("card", CardRecord)
        return not any(stub.name in record.models for name, record in records.items() if name != card)

    def differs(self, stub: ModelStub, schema: Schema) -> bool:
        """Whether a card's text of a model is not the chassis's, and could matter to the chassis."""
        held = schema.models.get(stub.name)
        return held is None or (stub.digest != held.digest and stub.name not in self.own_modules)

    def arrival(self, record: CardRecord, others: Mapping[str, CardRecord]) -> Arrival:
        return Arrival(record, others, self._store.tree, self.own_modules, self._masters)

    async def extended(
        self,
        present: Schema,
        name: str,
        arrival: Arrival,
        stubs: Sequence[ModelStub],
        texts: Mapping[str, str],
    ) -> Schema:
        """The schema with a card's models in it: the present one, if they change nothing.

        `texts` are the card's, where they differ from the chassis's.
        """
        cards = {
            s.name: Model(s.name, s.revision, texts.get(s.name, ""), s.implemented, s.features) for s in stubs
        }
        taken = {s.name for s in stubs if s.name in texts and self.needs_text(s, name, present)}
        try:
            try:
                schema = await self._extended(present, arrival, cards, taken)
            except RpcError:
                # A later revision of, say, ietf-inet-types changes others' data, but is seldom needed.
                imported = {
                    n
                    for n in taken & present.modules.keys()
                    if not cards[n].implemented or (n in self._masters and not present.modules[n].implemented)
                }
                if not imported:
                    raise
                schema = await self._extended(present, arrival, cards, taken - imported)
        except SetupError as error:
            raise RpcError(
                "invalid-value", f"its models do not compile with the chassis's: {error}"
            ) from None
        self._warn_of_older(f"{name} has", cards.values(), schema)
        for stub in stubs:
            served = schema.models.get(stub.name)
            is_same_revision = served is not None and stub.revision == served.revision
            if is_same_revision and stub.implemented and self.differs(stub, schema):
                log.warning(
                    "%s has another text of %s at the same revision, and the chassis keeps its own; "
                    "to replace that, give the card's a later revision date",
                    *(name, stub.name),
                )
        held = {n: schema.models[n] for n in cards if n in schema.models}
        arrival.check_deviations(
            schema, (m for m in held.values() if m.confined and arrival.card.has_text(m))
        )
        view = own_view(schema, stubs, texts)
        if any(model.text != held[n].text for n, model in view.items()):
            with suppress(SetupError):  # then the card does not have what it says it has
                arrival.check_protections(await asyncio.to_thread(load_schema, view), schema)
        return schema

    async def _extended(
        self, present: Schema, arrival: Arrival, cards: Mapping[str, Model], taken: Set[str]
    ) -> Schema:
        arriving = [
            model if name in taken else present.models[name].also_used_as(model)
            for name, model in cards.items()
            if name in taken or name in present.models
        ]
        arriving += [dated(model) for name, model in cards.items() if model.text and name not in taken]
        kept = {
            n: m for n, m in present.models.items() if not (n in taken and n in self._store.schema.retired)
        }
        records = [arrival.card, *arrival.others.values()]
        models = self._confined(self._with_given_features(self._merged(kept, arriving)), records)
        if _is_compiled(models, present):
            return present
        # A text that arrives now must have the operator's marks itself.
        arrives = self._has_other_text(models, present.models)
        schema = await asyncio.to_thread(self._compile, models, restore_marks=not arrives)
        require_flawless(schema, present)
        # A deviation that is no longer served because its card has gone is not this card's doing.
        before = {
            n: replace(m, confined=tuple(sorted({*m.confined, *present.models[n].confined})))
            for n, m in self._confined(present.models, records).items()
        }
        if not _is_compiled(before, present):
            present = await asyncio.to_thread(self._compile, before)
        await asyncio.to_thread(arrival.check_change, present, schema)
        return schema

    @staticmethod
    def only_adds(present: Schema, schema: Schema) -> bool:
        """Whether all that the present schema allows means the same under `schema`."""
        return schema is present or (
            all(
                _as_served(schema.models.get(name)) == _as_served(model)
                for name, model in present.models.items()
            )
            and all(
                schema.modules[name] == module
                for name, module in present.modules.items()
                if module.implemented
            )
            and not any(
                demand.is_mandatory or any(inner.musts for inner in node.walk())
                for node in added(present.root, schema.root)
                if node.parent is not schema.root
                for demand in demands(node)
            )
        )

    @staticmethod
    def check_data(schema: Schema, tree: Node, records: Iterable[CardRecord]) -> None:
        check_tree_fits(schema, tree)
        validate_present(schema, tree)
        for region in (region for record in records for region in record.regions):
            region.resolved(schema)

    def facts(
        self, schema: Schema, in_use: Set[str] = frozenset(), dropped: Set[str] = frozenset()
    ) -> dict[str, object]:
        """What must be stored for `schema` to be served. Of the `dropped` models, those not in use retire."""
        store = self._store
        new = {}
        if schema is not store.schema or not store.schema.derived.get("stored"):
            stored = self._own | self._fallbacks | store.facts("model", Model)
            new = {n: m for n, m in schema.models.items() if _as_stored(m) != _as_stored(stored.get(n))}
        facts: dict[str, object] = {
            f"model/{name}": replace(model, file="", confined=()) for name, model in new.items()
        }
        facts |= {f"given/{name}": True for name in self._given - store.facts("given", bool).keys()}
        was = store.facts("retired", bool).keys()
        retired = (was | dropped) - in_use - self._given - self._own.keys() - self._fallbacks.keys()
        return facts | {f"retired/{name}": name in retired or None for name in was ^ retired}

    def mark_retired(self) -> None:
        """A model that has configuration stays on offer."""
        store = self._store
        retired = store.facts("retired", bool).keys() - {
            member.partition(":")[0] for member in store.tree.members
        }
        store.schema.retired = frozenset(retired)
        store.schema.derived.pop("content-id", None)
        store.schema.derived["stored"] = True


def own_view(schema: Schema, stubs: Iterable[ModelStub], texts: Mapping[str, str]) -> dict[str, Model]:
    """A card's models as it has them. `texts` are those that differ from the chassis's."""
    return {
        s.name: Model(s.name, s.revision, texts.get(s.name, held.text), s.implemented, s.features)
        for s in stubs
        if (held := schema.models.get(s.name))
    }


def _has_text(models: Mapping[str, Model], model: Model) -> bool:
    return any(
        held.text == model.text for held in (models.get(model.name), models.get(dated(model).name)) if held
    )


def _as_stored(model: Model | None) -> object:
    return model and (model.text, model.implemented, model.features if model.implemented else None)


def _as_served(model: Model | None) -> object:
    return model and (model.text, model.confined)


def _is_compiled(models: Mapping[str, Model], schema: Schema) -> bool:
    pairs = ((model, schema.models.get(name)) for name, model in models.items())
    return all(
        _as_stored(one) == _as_stored(other) and _as_served(one) == _as_served(other) for one, other in pairs
    )
