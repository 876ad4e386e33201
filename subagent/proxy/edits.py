"""Keeping a forwarded edit to the proxy's regions: the server holds more than it has registered."""

from __future__ import annotations

from collections.abc import Sequence

from lxml.etree import _Element as Element

from backplane.errors import RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.yang.encoding.xml_reader import operation_attribute
from backplane.yang.schema.region import Region

_INSERT = "{urn:ietf:params:xml:ns:yang:1}insert"


def check_confined(config: Element, default: str, regions: Sequence[Region]) -> None:
    """Refuse an edit that could change anything outside `regions`."""
    if default == "replace":
        raise _too_wide("default-operation replace", regions)
    _check_children(ElementPlace(config), regions, 0)


def _too_wide(what: str, regions: Sequence[Region]) -> RpcError:
    mounted = ", ".join(map(str, regions))
    message = f"{what} would reach beyond what is mounted of the server; put the operation on {mounted}"
    return RpcError("operation-not-supported", message, layer="protocol")


def _check_children(parent: ElementPlace, regions: Sequence[Region], depth: int) -> None:
    keys = {match.key for region in regions if depth for match in region.selectors[depth - 1].matches}
    for place in parent.children():
        here = [region for region in regions if region.selectors[depth].selects(place)]
        for match in (match for region in here for match in region.selectors[depth].matches):
            if len(list(place.named(None, match.key))) > 1:  # the server might go by the other one
                raise _too_wide(f"a second {match.key} in {place.name}", regions)
        if any(len(region.selectors) == depth + 1 for region in here):
            continue
        element = place.element
        operation = "insert" if _INSERT in element.attrib else operation_attribute(element)
        is_key = place.name in keys and place.namespace == parent.namespace and not len(element)
        if operation not in (None, "merge", "create") or not (here or is_key):
            raise _too_wide(f"{operation or 'merge'} on {place.name}", here or regions)
        _check_children(place, here, depth + 1)
