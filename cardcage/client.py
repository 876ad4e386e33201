"""The command line's NETCONF client. It has no way in that another client lacks."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any, Self

from lxml.etree import _Element as Element
from ncclient import NCClientError, manager
from ncclient.operations import RaiseMode
from ncclient.transport import session as ncclient_session

from backplane.errors import SetupError
from backplane.files import read_text
from backplane.netconf.get_schema import schema_request
from backplane.netconf.messages import child, error_in, required
from backplane.netconf.names import CHASSIS, NETCONF
from backplane.netconf.parsing import parse_own
from backplane.yang.json_codec import to_python
from backplane.yang.schema import Schema
from backplane.yang.tree import Node
from backplane.yang.xml_reader import read_xml, split_tag
from backplane.yang.xml_text import element, quote
from cardcage.endpoints import Endpoints

CONNECT_SECONDS = 10
REPLY_SECONDS = 600
_LIBRARY = "urn:ietf:params:xml:ns:yang:ietf-yang-library"

ncclient_session.TICK = 0.005  # it looks for requests to send only this often; its own 0.1 s would add up


class Client:
    def __init__(self, endpoints: Endpoints) -> None:
        netconf = endpoints["netconf"]
        self.address = (netconf["host"], netconf["port"])
        host_key = read_text(Path(netconf["key"]).with_name("host_key.pub")).split()[-1]
        try:
            self._session = manager.connect(
                host=netconf["host"],
                port=netconf["port"],
                username=netconf["user"],
                key_filename=netconf["key"],
                hostkey_b64=host_key,
                allow_agent=False,
                look_for_keys=False,
                timeout=CONNECT_SECONDS,
            )
        except (NCClientError, OSError, ValueError) as error:
            raise SetupError(
                f"cannot reach the master at {netconf['host']} port {netconf['port']}: {error}"
            ) from None
        self._session.raise_mode = RaiseMode.NONE
        self._session.timeout = REPLY_SECONDS
        self._session.huge_tree = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session._session.close()

    def call(self, operation: str) -> Element:
        """The reply, or its error raised. The default namespace of `operation` is NETCONF's."""
        request = parse_own(f'<rpc xmlns="{NETCONF}">{operation}</rpc>')[0]
        try:
            answer = parse_own(self._session.dispatch(request).xml)
        except (NCClientError, OSError) as error:
            raise SetupError(f"lost the master: {error}") from None
        if refusal := error_in(answer, Schema({}, {})):
            raise refusal
        return answer

    def rpc(self, namespace: str, operation: str, given: list[tuple[str, object]], card: str = "") -> Element:
        start = f"{operation} xmlns={quote(namespace)}" + (f" card={quote(card)}" if card else "")
        return self.call(f"<{start}>{''.join(element(*leaf) for leaf in given)}</{operation}>")

    def get(self, selection: str, state: bool) -> Element:
        request = (
            f"<get>{selection}</get>"
            if state
            else f"<get-config><source><running/></source>{selection}</get-config>"
        )
        return required(self.call(request), "data")

    def values(self, model: str, selection: str, state: bool) -> dict[str, Any]:
        """Data of one of our own models, as Python values."""
        schema, data = own_schema(model), self.get(f"<filter>{selection}</filter>", state)
        values: dict[str, Any] = to_python(schema.root, own_data(schema, data))
        return values

    def edit(self, config: str, options: str = "") -> None:
        self.call(f"<edit-config><target><running/></target>{options}<config>{config}</config></edit-config>")

    def output(self, model: str, operation: str, content: str = "") -> dict[str, Any]:
        """Call an RPC of one of our own models, and give its output as Python values."""
        schema = own_schema(model)
        namespace = schema.namespaces[model]
        answer = self.call(f"<{operation} xmlns={quote(namespace)}>{content}</{operation}>")
        node = schema.root.operations[f"{{{namespace}}}{operation}"].output
        if node is None or child(answer, "ok") is not None:
            return {}
        values: dict[str, Any] = to_python(node, read_xml(schema, node, answer))
        return values

    def try_edit(self, config: str) -> dict[str, Any]:
        return self.output("cardcage-chassis", "try-edit", f'<config xmlns="{NETCONF}">{config}</config>')

    def status(self) -> dict[str, Any]:
        data = self.get(f'<filter><cardcage xmlns="{CHASSIS}"/></filter>', state=True)
        pre_provisioned = {
            c.findtext("{*}name")
            for c in data.iterfind("{*}cardcage/{*}card")
            if c.findtext("{*}pre-provision") == "true"
        }
        agents = [
            {
                **{name: agent.findtext(f"{{*}}{name}", "") for name in ("name", "kind", "state", "problem")},
                "service": agent.findtext("{*}service") == "true",
                "host": agent.findtext("{*}host"),
                "pending": agent.findtext("{*}pending") == "true",
                "pre-provision": agent.findtext("{*}name") in pre_provisioned,
                "session-id": int(agent.findtext("{*}session-id", "0")) or None,
                "owns": [owned.text for owned in agent.iterfind("{*}owns")],
                "modules": [module.text for module in agent.iterfind("{*}module")],
                "attributes": {
                    a.findtext("{*}name"): a.findtext("{*}value") for a in agent.iterfind("{*}attribute")
                },
            }
            for agent in data.iterfind("{*}cardcage/{*}status/{*}sub-agent")
        ]
        return {"domain": data.findtext("{*}cardcage/{*}status/{*}domain"), "sub-agents": agents}

    def schema(self) -> Schema:
        """The master's, compiled here: JSON cannot be read or written without it."""
        from backplane.yang.compiler import compile_schema
        from backplane.yang.sources import Model

        def model(entry: Element, implemented: bool) -> Model:
            name = entry.findtext("{*}name", "")
            text = required(self.call(schema_request(name)), "data").text or ""
            features = tuple(f.text or "" for f in entry.iterfind("{*}feature")) if implemented else None
            return Model(name, entry.findtext("{*}revision", ""), text, implemented, features)

        library = self.get(f'<filter><modules-state xmlns="{_LIBRARY}"/></filter>', state=True)
        models = [
            model(m, m.findtext("{*}conformance-type") == "implement")
            for m in library.iterfind("*/{*}module")
        ]
        models += [model(submodule, False) for submodule in library.iterfind("*/{*}module/{*}submodule")]
        return compile_schema({model.name: model for model in models})


@cache
def own_schema(model: str) -> Schema:
    from backplane.yang.compiler import compile_schema
    from backplane.yang.sources import find_models

    return compile_schema(find_models([model]))


def own_data(schema: Schema, data: Element) -> Node:
    """Without what other models have added by augment."""
    for element_ in [e for e in data.iterdescendants() if split_tag(e)[0] not in schema.module_of]:
        if (parent := element_.getparent()) is not None:
            parent.remove(element_)
    return read_xml(schema, schema.root, data)
