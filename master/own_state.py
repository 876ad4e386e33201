"""The master's own state: its cards, its sessions (RFC 6022) and its YANG library (RFC 8525)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from backplane.netconf import names
from backplane.yang.schema import ModuleInfo, Schema
from backplane.yang.types import NOT_XML
from master.agents import Card, SubAgent
from master.locks import Datastore

if TYPE_CHECKING:
    from master.chassis import Chassis

_PROTOCOL = (
    "writable-running:1.0",
    "candidate:1.0",
    "rollback-on-error:1.0",
    "validate:1.0",
    "validate:1.1",
    "xpath:1.0",
    "notification:1.0",
    "interleave:1.0",
)


def capabilities(chassis: Chassis) -> tuple[str, ...]:
    schema = chassis.store.schema
    library = (
        f"revision={schema.modules['ietf-yang-library'].revision}&module-set-id={chassis.models.content_id}"
    )
    protocol = (
        f"urn:ietf:params:netconf:capability:{name}" for name in (*_PROTOCOL, f"yang-library:1.0?{library}")
    )
    modules = (_module_capability(module) for module in schema.modules.values() if module.implemented)
    return (names.BASE_1_0, names.BASE_1_1, *protocol, names.MASTER_AGENT, names.MANAGED_CARD, *modules)


def _module_capability(module: ModuleInfo) -> str:
    """RFC 6020 section 5.6.4. YANG 1.1 modules are listed too, for clients that read only the hello."""
    parameters = {
        "module": module.name,
        "revision": module.revision,
        "features": ",".join(module.features),
        "deviations": ",".join(module.deviations),
    }
    return f"{module.namespace}?{'&'.join(f'{name}={value}' for name, value in parameters.items() if value)}"


def providers(chassis: Chassis) -> dict[str, Callable[[], object]]:
    return {
        "cardcage-chassis:cardcage": lambda: _status(chassis),
        "ietf-netconf-monitoring:netconf-state": lambda: _monitoring(chassis),
        "ietf-yang-library:modules-state": lambda: _modules_state(
            chassis.store.schema, chassis.models.content_id
        ),
    }


def _given(**members: object) -> dict[str, Any]:
    return {name.replace("_", "-"): value for name, value in members.items() if value not in (None, "")}


def _status(chassis: Chassis) -> object:
    def describe(agent: SubAgent) -> dict[str, Any]:
        entry = _given(
            name=agent.name,
            kind="managed" if isinstance(agent, Card) else "plain",
            state=agent.state.value,
            session_id=agent.session_id or None,
            owns=[str(region) for region in agent.regions],
        )
        if isinstance(agent, Card) and agent.record:
            entry |= _given(
                pending=bool(chassis.store.fact(f"pending/{agent.name}", bool)),
                problem=NOT_XML.sub("", agent.problem),
                module=agent.record.modules,
                attribute=[{"name": name, "value": value} for name, value in agent.record.attributes.items()],
            )
        return entry

    agents = (agent for agent in chassis.registry.agents if not isinstance(agent, Card) or agent.record)
    return {"status": {"domain": chassis.settings.domain, "sub-agent": list(map(describe, agents))}}


def _monitoring(chassis: Chassis) -> object:
    schema = chassis.store.schema
    namespaces = {sub: m.namespace for m in schema.modules.values() for sub in (m.name, *m.submodules)}
    schemas = [
        {
            "identifier": name,
            "version": model.revision,
            "format": "yang",
            "namespace": namespaces[name],
            "location": ["NETCONF"],
        }
        for name, model in schema.models.items()
    ]
    sessions = [
        _given(
            session_id=s.id,
            transport="netconf-ssh",
            username=s.peer.user,
            source_host=s.peer.host,
            login_time=s.login_time,
        )
        for s in chassis.sessions.open.values()
        if s.peer.user
    ]
    return {
        "capabilities": {"capability": capabilities(chassis)},
        "datastores": {"datastore": [{"name": datastore.value} for datastore in Datastore]},
        "schemas": {"schema": schemas},
        "sessions": {"session": sessions},
    }


def _modules_state(schema: Schema, content_id: str) -> object:
    def named(name: str) -> dict[str, str]:
        return {"name": name, "revision": schema.models[name].revision}

    modules = [
        named(module.name)
        | _given(
            namespace=module.namespace,
            feature=module.features,
            deviation=list(map(named, module.deviations)),
            conformance_type="implement" if module.implemented else "import",
            submodule=list(map(named, module.submodules)),
        )
        for module in schema.modules.values()
    ]
    return {"module-set-id": content_id, "module": modules}
