"""The chassis's YANG models: the master's own, the operator's, and those that cards bring.

There is one revision of each. All but the master's own are kept in the store.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from pathlib import Path

from backplane.errors import RpcError, SetupError
from backplane.netconf.managed import ModelStub
from backplane.storage.store import Store
from backplane.yang.compiler.modules import compile_schema
from backplane.yang.data.tree import Node
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.sources import Model, find_models
from backplane.yang.validation.compatibility import check_tree_fits
from backplane.yang.validation.full_check import validate_present
from master.cards.agents import CardRecord
from master.settings import Settings

_OWN = (
    *("cardcage-chassis", "cardcage-history", "cardcage-opflex", "cardcage-rules", "cardcage-sm"),
    *("cardcage-cops", "notifications", "nc-notifications"),
    *("ietf-datastores", "ietf-origin", "ietf-yang-library", "ietf-netconf-acm", "ietf-netconf-monitoring"),
    *("ietf-netconf-nmda", "ietf-netconf-notifications", "ietf-netconf-with-defaults"),
)
_OWN_FEATURES = {
    "ietf-netconf": (
        "writable-running",
        "candidate",
        "confirmed-commit",
        "rollback-on-error",
        "validate",
        "xpath",
    )
}


class Models:
    def __init__(self, store: Store, settings: Settings) -> None:
        """Mounts the store. What `unstored` gives must then be written."""
        self._store = store
        self._own = find_models([*_OWN, *_OWN_FEATURES], features=_OWN_FEATURES)
        self.own_modules = frozenset(name for name, model in self._own.items() if model.implemented)
        stored = self._merged(self._own, store.facts("model", Model).values())
        given = find_models(settings.modules, [Path(d) for d in settings.yang_dirs], settings.features)
        self._given_models = given
        self._features = settings.features
        models = self._with_given(stored)
        store.mount(compile_schema(models))
        self._given = given.keys() | store.facts("given", bool).keys()
        if any(_essence(models[name]) != _essence(stored.get(name)) for name in models):
            try:
                self.check_data(store.schema, store.tree, self._cards_records())
            except RpcError as error:
                raise SetupError(
                    f"the stored configuration does not fit the given modules: {error}"
                ) from None

    def _with_given(self, stored: Mapping[str, Model]) -> dict[str, Model]:
        given = self._given_models
        models = self._merged(stored, given.values())
        return models | {
            name: replace(models[name], features=given[name].features) for name in self._features
        }

    def reload(self) -> None:
        """Another master has stored models."""
        store = self._store
        models = self._with_given(self._merged(self._own, store.facts("model", Model).values()))
        self._given |= store.facts("given", bool).keys()
        if any(_essence(model) != _essence(store.schema.models.get(name)) for name, model in models.items()):
            store.schema = compile_schema(models)

    def unstored(self) -> dict[str, object]:
        """What this master serves, and the store does not hold yet."""
        self._store.schema.derived.pop("stored", None)
        return self.facts(self._store.schema)

    def _cards_records(self) -> list[CardRecord]:
        return list(self._store.facts("card", CardRecord).values())

    def _merged(self, base: Mapping[str, Model], arriving: Iterable[Model]) -> dict[str, Model]:
        """The newer revision wins. At the same revision, the text that arrives does."""
        models = dict(base)
        for model in arriving:
            held = models.get(model.name, model)
            if model.name not in self.own_modules:
                newer, older = (model, held) if model.revision >= held.revision else (held, model)
                models[model.name] = newer.also_used_as(older)
        return models

    def needs_text(self, stub: ModelStub, card: str, schema: Schema) -> bool:
        """Whether a card's model would be the chassis's. At one revision, only a sole user may change it."""
        held = schema.models.get(stub.name)
        if held and stub.name in self._store.schema.retired:  # no one depends on the old text
            return stub.digest != held.digest
        if held is None or stub.revision != held.revision:
            return held is None or (stub.revision > held.revision and stub.name not in self.own_modules)
        if stub.digest == held.digest or stub.name in self._own:
            return False
        records = self._store.facts("card", CardRecord)
        return not any(stub.name in record.models for name, record in records.items() if name != card)

    async def extended(self, present: Schema, stubs: Iterable[ModelStub], texts: Mapping[str, str]) -> Schema:
        """The schema with a card's models in it: the present one, if they add nothing."""
        arriving = []
        for stub in stubs:
            use = Model(stub.name, stub.revision, texts.get(stub.name, ""), stub.implemented, stub.features)
            arriving.append(use if stub.name in texts else present.models[stub.name].also_used_as(use))
        kept = {
            n: m for n, m in present.models.items() if not (n in texts and n in self._store.schema.retired)
        }
        models = self._merged(kept, arriving)
        if all(_essence(model) == _essence(present.models.get(name)) for name, model in models.items()):
            return present
        try:
            return await asyncio.to_thread(compile_schema, models)
        except SetupError as error:
            raise RpcError(
                "invalid-value", f"its models do not compile with the chassis's: {error}"
            ) from None

    @staticmethod
    def only_adds(present: Schema, schema: Schema) -> bool:
        """Whether all that the present schema allows means the same under `schema`."""
        return schema is present or (
            all(schema.models[name].text == model.text for name, model in present.models.items())
            and all(
                schema.modules[name] == module
                for name, module in present.modules.items()
                if module.implemented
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
            stored = self._own | store.facts("model", Model)
            new = {n: m for n, m in schema.models.items() if _essence(m) != _essence(stored.get(n))}
        facts: dict[str, object] = {f"model/{name}": replace(model, file="") for name, model in new.items()}
        facts |= {f"given/{name}": True for name in self._given - store.facts("given", bool).keys()}
        was = store.facts("retired", bool).keys()
        retired = (was | dropped) - in_use - self._given - self._own.keys()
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


def _essence(model: Model | None) -> object:
    return model and (model.text, model.implemented, model.features if model.implemented else None)
