"""A shelf's arrival: compiling its models, remembering it, and giving it what it is owed."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

from backplane.directory import NAME, NAME_RULE
from backplane.errors import RpcError, SetupError
from backplane.netconf.channel import Closed
from backplane.netconf.link import Link
from backplane.netconf.messages import Hello
from backplane.netconf.names import CARD_LINK
from backplane.netconf.shelf import Mount, Source, models_of
from backplane.storage.store import Store
from backplane.yang.compiler.cached import load_schema
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.sources import MAX_MODELS, Model, find_models, parse
from master.cards.registry import Registry
from master.cards.shelves import MAX_SHELVES, MOUNTED_MODULES, Shelf, note_mounted_modules
from master.shelves.commit import settle

log = logging.getLogger(__name__)

MAX_BROKEN_MODULES = 32
MAX_MOUNTED_MODULES = 20_000
_RETRY_SECONDS = 2.0


def compile_sources(sources: Sequence[Source]) -> Schema:
    """A module that does not compile is left out, with those that need it. `derived["left-out"]` says why."""
    features = {s.name: s.features for s in sources if s.name == "ietf-netconf"}
    own = find_models(["ietf-yang-library", "ietf-netconf"], features=features)  # the master has their texts
    older = {s.name for s in sources if s.name in own and s.revision < own[s.name].revision}
    models = own | {name: model for name, model in models_of(sources).items() if name not in older}
    models["ietf-yang-library"] = replace(models["ietf-yang-library"], implemented=True)
    left_out = {
        s.name: f"{s.name}: get-schema gave no text" for s in sources if not s.text and s.name not in own
    }
    models = _without(models, left_out) if left_out else models
    for _ in range(MAX_BROKEN_MODULES):
        try:
            schema = load_schema(models)
        except SetupError as error:
            if (name := str(error).partition(":")[0]) not in models:
                raise
            left_out[name] = str(error)
            models = _without(models, left_out)
        else:
            schema.derived["left-out"] = [
                left_out[s.name] for s in sources if s.implemented and s.name in left_out
            ]
            return schema
    raise SetupError(
        f"more than {MAX_BROKEN_MODULES} modules are broken, such as {next(iter(left_out.values()))}"
    )


def _without(models: Mapping[str, Model], left_out: dict[str, str]) -> dict[str, Model]:
    needs = {}
    for name, model in models.items():
        with suppress(SetupError):  # its own turn comes
            statement = parse(model.text, name)
            needs[name] = {s.arg for s in statement.substmts if s.keyword in ("import", "include")}
    while more := {n: lost for n in needs.keys() - left_out.keys() if (lost := needs[n] & left_out.keys())}:
        left_out |= {name: f"{name}: it needs {left_out[min(lost)]}" for name, lost in more.items()}
    return {name: model for name, model in models.items() if name not in left_out}


@dataclass(eq=False)
class Mounting:
    """Takes in the `Mount` of a proxy's session. Shelves with the same models share one schema."""

    _store: Store
    _registry: Registry
    _timeout: float

    def __post_init__(self) -> None:
        self._compiled = WeakValueDictionary[tuple[Source, ...], Schema]()
        self._turn = asyncio.Lock()

    async def mount(self, request: Mount, link: Link) -> Shelf:
        """The shelf is `settling` until `keep_settled` has run."""
        name, store, shelves = request.name, self._store, self._registry.shelves
        if not NAME.fullmatch(name):
            raise RpcError("invalid-value", f"a shelf's name is {NAME_RULE}", layer="protocol")
        if name in shelves and (old := shelves[name].link) and old is not link:
            with suppress(TimeoutError, Closed):
                await old.call(f'<ping xmlns="{CARD_LINK}"/>', self._timeout)
                raise RpcError("in-use", f"a shelf named {name} is connected already", layer="protocol")
            old.close("a new connection took its place")
        async with self._turn:
            self._require_room(request)
            schema = await self._schema_of(request.sources)
            known = store.fact(MOUNTED_MODULES, dict[str, str]) or {}
            if len(modules := schema.namespaces | known) > MAX_MOUNTED_MODULES:
                raise RpcError("too-big", f"shelves may bring {MAX_MOUNTED_MODULES} modules in all")
            if name not in shelves or modules != known:
                await store.write(facts={f"shelf/{name}": True, MOUNTED_MODULES: modules})
                note_mounted_modules(store, store.schema)
            self._require_room(request)
            shelf = shelves.setdefault(name, Shelf(name))
        if shelf.link is not link:
            if shelf.link and not shelf.link.closed:
                raise RpcError("in-use", f"a shelf named {name} is connected already", layer="protocol")
            shelf.settling = True
        shelf.schema, shelf.hello = schema, Hello(request.capabilities)
        shelf.left_out = schema.derived["left-out"]
        for reason in shelf.left_out:
            log.warning("%s is mounted without %s", name, reason)
        return shelf

    def _require_room(self, request: Mount) -> None:
        if request.name in self._registry.cards:
            raise RpcError("in-use", f"a card is named {request.name}; choose another name", layer="protocol")
        if len({*self._registry.shelves, request.name}) > MAX_SHELVES or len(request.sources) > MAX_MODELS:
            raise RpcError("too-big", f"there may be {MAX_SHELVES} shelves, of {MAX_MODELS} modules each")

    async def _schema_of(self, sources: tuple[Source, ...]) -> Schema:
        if (schema := self._compiled.get(sources)) is None:
            try:
                schema = self._compiled[sources] = await asyncio.to_thread(compile_sources, sources)
            except SetupError as error:
                raise RpcError("invalid-value", f"its models do not compile: {error}") from None
        return schema

    async def keep_settled(self, shelf: Shelf) -> None:
        """For as long as its session lasts."""
        while True:
            async with shelf.turn:
                await settle(shelf, self._store, self._timeout)
                shelf.settling = False
            await asyncio.sleep(_RETRY_SECONDS)
