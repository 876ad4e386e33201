"""The parameters of `<get>`, `<get-config>` and `<get-data>` (RFC 6241, RFC 6243, RFC 8526)."""

from __future__ import annotations

from lxml.etree import _Element as Element

from backplane.netconf.filters import Filter, XPathFilter, prefixes_in, read_filter
from backplane.netconf.messages import bad_element, child, choice_of, text_of
from backplane.netconf.subtree import SubtreeFilter
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.reference_types import IdentityRef
from backplane.yang.xpath.syntax import parse_xpath
from master.management import Defaults, Query

ORIGIN_FILTERS = ("origin-filter", "negated-origin-filter")
_MODES = tuple(mode.value for mode in Defaults)


def _defaults(operation: Element) -> Defaults:
    return Defaults(choice_of(operation, "with-defaults", *_MODES))


def identity_in(element: Element, base: str, schema: Schema) -> str:
    """Without a prefix, the identity is taken from its base's module."""
    prefixes = {**prefixes_in(element, schema), None: schema.namespaces[base.partition(":")[0]]}
    return IdentityRef(schema, frozenset({base})).parse(element.text or "", prefixes)


def get_query(operation: Element, schema: Schema, state: bool) -> Query:
    return Query(read_filter(child(operation, "filter"), schema), state, _defaults(operation))


def get_data_query(operation: Element, schema: Schema, operational: bool) -> Query:
    defaults, origins = _defaults(operation), _origins(operation, schema)
    with_origin = child(operation, "with-origin") is not None
    if (with_origin or origins is not None) and not operational:
        raise bad_element(
            "with-origin" if with_origin else "origin-filter", "only the operational datastore has origins"
        )
    depth = text_of(operation, "max-depth")
    depth = None if depth == "unbounded" else depth
    return Query(
        _filter(operation, schema),
        state=operational,
        defaults=Defaults.ALL if operational and defaults is Defaults.EXPLICIT else defaults,  # those in use
        depth=None if depth is None else int(depth),
        config={"true": True, "false": False}.get(choice_of(operation, "config-filter", "", "true", "false")),
        origins=origins,
        with_origin=with_origin,
        operational=operational,
    )


def _filter(operation: Element, schema: Schema) -> Filter | None:
    subtree, xpath = child(operation, "subtree-filter"), child(operation, "xpath-filter")
    if xpath is None:
        return None if subtree is None else SubtreeFilter.read(subtree)
    return XPathFilter(parse_xpath(xpath.text or "", prefixes_in(xpath, schema)))


def _origins(operation: Element, schema: Schema) -> frozenset[str] | None:
    base = "ietf-origin:origin"
    wanted, unwanted = (
        {identity_in(e, base, schema) for e in operation.iterfind(f"{{*}}{n}")} for n in ORIGIN_FILTERS
    )
    if wanted and unwanted:
        raise bad_element("negated-origin-filter", "give origin-filter or negated-origin-filter, not both")
    if not wanted and not unwanted:
        return None
    known = {origin: bases | {origin} for origin, bases in schema.identities.items() if base in bases}
    return frozenset(
        origin for origin, kin in known.items() if kin.isdisjoint(wanted | unwanted) == bool(unwanted)
    )
