"""What a master, a shelf's proxy and a client share: the mount point (RFC 8528), and how one is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import msgspec
from lxml.etree import _Element as Element

from backplane.errors import SetupError
from backplane.netconf import names
from backplane.netconf.messages import text_of
from backplane.yang.encoding.xml_text import element
from backplane.yang.path import Step, Steps
from backplane.yang.schema.revisions import others_named
from backplane.yang.schema.sources import Model

MODULE = "cardcage-shelves"
NAMESPACE = "urn:cardcage:yang:shelves"
SHELVES, SHELF, NAME, ROOT = (f"{{{NAMESPACE}}}{name}" for name in ("shelves", "shelf", "name", "root"))
LIBRARY = "urn:ietf:params:xml:ns:yang:ietf-yang-library"

# Their operations act on the proxy's own session, or on whole datastores.
PROTOCOL = (
    "",
    names.NETCONF,
    names.NOTIFICATION,
    names.NMDA,
    names.MONITORING,
    "urn:ietf:params:xml:ns:netconf:partial-lock:1.0",
)


class Source(msgspec.Struct, frozen=True):
    """A module or submodule of a server. Its text is empty if the server did not give it."""

    name: str
    revision: str = ""
    implemented: bool = False
    features: tuple[str, ...] = ()
    deviations: tuple[str, ...] = ()  # the modules that deviate it
    text: str = ""


class Mount(msgspec.Struct, frozen=True):
    """A proxy's request to serve its server as a shelf. It is sent again when the models change."""

    name: str
    capabilities: tuple[str, ...]
    sources: tuple[Source, ...]


def mount_steps(name: str) -> Steps:
    return Step(f"{MODULE}:shelves"), Step(f"{MODULE}:shelf", (name,), ("name",)), Step(f"{MODULE}:root")


def entry_xml(name: str, content: str, attributes: str = "") -> str:
    return f"<shelf>{element('name', name)}<root{attributes}>{content}</root></shelf>"


def shelves_xml(entries: str) -> str:
    return f'<shelves xmlns="{NAMESPACE}">{entries}</shelves>'


def at_mount_point(name: str, content: str) -> str:
    return shelves_xml(entry_xml(name, content))


def listed_sources(data: Element) -> list[Source]:
    """What a YANG library in either form (RFC 7895, RFC 8525) lists, without the texts."""
    tags = (f"{{{LIBRARY}}}{name}" for name in ("module", "import-only-module", "submodule"))
    return [
        Source(
            name,
            text_of(entry, "revision") or "",
            entry.tag == f"{{{LIBRARY}}}module" and text_of(entry, "conformance-type") != "import",
            tuple((feature.text or "").strip() for feature in entry.iterchildren("{*}feature")),
            tuple(
                text_of(one, "name") or (one.text or "").strip() for one in entry.iterchildren("{*}deviation")
            ),
        )
        for entry in data.iter(*tags)
        if (name := text_of(entry, "name"))
    ]


def distinct(listed: Sequence[Source]) -> list[Source]:
    """The implemented revision of a module, or else the first, has its name. Another is `name@revision`."""
    named: dict[str, Source] = {}
    for source in sorted(listed, key=lambda source: not source.implemented):
        if named.setdefault(source.name, source).revision != source.revision:
            name = f"{source.name}@{source.revision}"
            named[name] = Source(name, source.revision)
    return list(named.values())


def models_of(sources: Sequence[Source]) -> dict[str, Model]:
    """Those that have a text, as the server uses them: a deviation counts only where it lists that."""
    from backplane.yang.compiler.deviations import deviations_of

    listed = {(deviating, source.name) for source in sources for deviating in source.deviations}
    deviating, models = {name for name, _ in listed}, {}
    for one in (source for source in sources if source.text):
        implemented = one.implemented or one.name in deviating
        model = Model(
            one.name, one.revision, one.text, implemented, one.features if implemented else None, one.name
        )
        with suppress(SetupError):  # the compiler says what is wrong with it
            found = deviations_of(model)
            unlisted = {d.tree for d in found if (d.module, d.tree) not in listed}
            model = replace(model, confined=tuple(sorted(unlisted)))
        models[one.name] = model
    in_use = {name: model for name, model in models.items() if "@" not in name}
    return in_use | others_named(in_use.values(), models.values(), in_use)
