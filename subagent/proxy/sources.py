"""A server's YANG texts: listed by its hello and its library, and fetched by `get-schema` (RFC 6022)."""

from __future__ import annotations

import asyncio
from urllib.parse import parse_qs

from msgspec.structs import replace

from backplane.netconf.messages import text_of
from backplane.netconf.names import MONITORING
from backplane.netconf.shelf import Source, listed_sources
from backplane.yang.encoding.xml_text import element
from backplane.yang.schema.sources import MAX_MODELS
from subagent.proxy.server import ProxiedServer, failed

_AT_ONCE = 16


async def fetch_sources(server: ProxiedServer) -> tuple[Source, ...]:
    """One revision of each: that which is implemented, or else the latest."""
    library = await server.library()
    listed = [*([] if library is None else listed_sources(library)), *_in_hello(server)]
    chosen: dict[str, Source] = {}
    # The library says more than the hello, which may list a module that is only imported.
    for source in [*listed, *await _offered(server)]:
        held = chosen.setdefault(source.name, source)
        if not held.implemented and source.revision != held.revision:
            chosen[source.name] = max(held, source, key=lambda one: (one.implemented, one.revision))
    turns = asyncio.Semaphore(_AT_ONCE)

    async def with_text(source: Source) -> Source:
        given = element("identifier", source.name) + element("version", source.revision) * bool(
            source.revision
        )
        async with turns:
            answer = await server.call(f'<get-schema xmlns="{MONITORING}">{given}</get-schema>')
        return source if failed(answer) else replace(source, text=answer.findtext("{*}data") or "")

    return tuple(await asyncio.gather(*map(with_text, list(chosen.values())[:MAX_MODELS])))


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
