"""A server's YANG texts: listed by its hello and its library, and fetched by `get-schema` (RFC 6022)."""

from __future__ import annotations

from urllib.parse import parse_qs

from msgspec.structs import replace

from backplane.netconf.get_schema import schema_request
from backplane.netconf.messages import text_of
from backplane.netconf.names import MONITORING
from backplane.netconf.shelf import Source, distinct, listed_sources
from backplane.yang.schema.sources import MAX_MODELS
from subagent.proxy.server import ProxiedServer, failed


async def fetch_sources(server: ProxiedServer) -> tuple[Source, ...]:
    library = await server.library()
    # The library says more than the hello, which may list a module that is only imported.
    listed = [] if library is None else listed_sources(library)
    for more in (_in_hello(server), await _offered(server)):
        known = {source.name for source in listed}
        listed += (source for source in more if source.name not in known)

    async def with_text(source: Source) -> Source:
        name = source.name.partition("@")[0]
        if name == "ietf-netconf":  # the master has it, and netconfd 2.13 crashes when it is asked twice
            return source
        answer = await server.call(schema_request(f"{name}@{source.revision}"))
        return source if failed(answer) else replace(source, text=answer.findtext("{*}data") or "")

    return tuple([await with_text(source) for source in distinct(listed)[:MAX_MODELS]])


def _in_hello(server: ProxiedServer) -> list[Source]:
    """RFC 6020 section 5.6.4."""

    def several(given: dict[str, list[str]], name: str) -> tuple[str, ...]:
        return tuple(item for text in given.get(name, ()) for item in text.split(","))

    return [
        Source(
            name,
            given.get("revision", [""])[0],
            True,
            several(given, "features"),
            several(given, "deviations"),
        )
        for given in (parse_qs(uri.partition("?")[2]) for uri in server.hello.capabilities)
        for name in given.get("module", ())
    ]


async def _offered(server: ProxiedServer) -> list[Source]:
    """A server without a library names its submodules and imports only here."""
    wanted = f'<netconf-state xmlns="{MONITORING}"><schemas/></netconf-state>'
    answer = await server.call(f'<get><filter type="subtree">{wanted}</filter></get>')
    return [
        Source(name, text_of(entry, "version") or "")
        for entry in answer.iter(f"{{{MONITORING}}}schema")
        if (name := text_of(entry, "identifier")) and (text_of(entry, "format") or "").endswith("yang")
    ]
