"""Telling the three dialects apart, and what differs in their identity, echo and replies."""

from __future__ import annotations

from collections.abc import Awaitable

import msgspec

from backplane.opflex.messages import VERSION, Envelope, Identity, OpflexError, encode, read
from master.opflex import draft_00, draft_01
from master.opflex.element import Dialect, Element
from master.opflex.engine import Engine
from master.opflex.masters import Masters
from master.settings import Settings

_NULL = msgspec.Raw(b"null")


def answer(
    engine: Engine, settings: Settings, element: Element, request: Envelope
) -> bytes | Awaitable[bytes]:
    """The request's result. Raises OpflexError."""
    if element.name is None:
        match request.id:
            case [str(), int()]:
                element.dialect = Dialect.AGENT
    params = _as_array(element, request.params)
    if request.method == "send_identity":
        return _identify(engine, settings, element, params)
    if element.name is None and not (request.method == "echo" and element.dialect is Dialect.AGENT):
        raise OpflexError("send_identity must come first", "ESTATE")
    if request.method == "echo":
        return draft_01.DONE if element.dialect is Dialect.DRAFT_01 else bytes(params)
    methods = draft_00.METHODS if element.dialect is Dialect.DRAFT_00 else draft_01.METHODS
    role, method = methods.get(request.method or "", (None, None))
    if method is None:
        raise OpflexError(f"there is no method {(request.method or '')[:80]}", "EUNSUPPORTED")
    if role and role not in settings.opflex.roles:
        raise OpflexError(f"this master is not the {role.value}", "EUNSUPPORTED")
    if not engine.masters.is_active:
        where = f"the active one is at {at}" if (at := engine.masters.active) else "none is active just now"
        raise OpflexError(f"this master is a standby; {where}", "ESTATE")
    return method(engine, element, params)


def _as_array(element: Element, params: msgspec.Raw) -> msgspec.Raw:
    if params == _NULL:
        return msgspec.Raw(b"[]")
    if (element.dialect is Dialect.DRAFT_00 or element.name is None) and memoryview(params)[0] == ord("{"):
        return msgspec.Raw(b"[%b]" % bytes(params))  # draft-00's notation leaves this open
    return params


def _identify(engine: Engine, settings: Settings, element: Element, params: msgspec.Raw) -> bytes:
    (versioned,) = read(params, tuple[dict[str, object]])
    if versioned.get("proto_version", VERSION) != VERSION:  # another version may have another shape
        raise OpflexError(f"the protocol version must be {VERSION}", "EPROTO")
    (identity,) = read(params, tuple[Identity])
    if element.name not in (None, identity.name):
        raise OpflexError(f"this connection is {element.name}'s", "ESTATE")
    if element.name is None and element.dialect is not Dialect.AGENT:
        element.dialect = Dialect.DRAFT_00 if identity.proto_version is msgspec.UNSET else Dialect.DRAFT_01
    if element.dialect is not Dialect.DRAFT_00 and identity.proto_version != VERSION:
        raise OpflexError(f"the protocol version must be {VERSION}", "EPROTO")
    if identity.domain != settings.domain:
        raise OpflexError("Domain mismatch", "EDOMAIN")
    element.name = identity.name
    engine.elements[element.id] = element
    return _welcome(engine.masters, settings, element)


def _welcome(masters: Masters, settings: Settings, element: Element) -> bytes:
    """A standby lists itself but claims no role, so an agent stays connected to it and asks it nothing."""
    options = settings.opflex
    served = [role.value for role in options.roles]
    # The agent is ready only once it finds, as text, the address that it dialled.
    listed = [(served, address) for address in masters.listed(element.dialled, options.advertise)]
    listed += [([peer.role.value], peer.address) for peer in options.peers]
    element.knows_peers = bool(masters.own) or [address for _, address in listed] != [element.dialled]
    peers = [
        {"role": role, "connectivity_info": address}
        for roles, address in listed
        for role in ([roles] if element.dialect is Dialect.AGENT else roles)
    ]
    my_role = served if masters.is_active else []
    welcome = dict[str, object](name="cardcage", domain=settings.domain, my_role=my_role, peers=peers)
    # Only an agent in transport mode needs these, but it does not say which mode it is in.
    if (proxies := options.proxies) and element.dialect is Dialect.AGENT:
        welcome["data"] = {"proxy_v4": proxies.v4, "proxy_v6": proxies.v6, "proxy_mac": proxies.mac}
    return encode(welcome)


def claims(request: Envelope) -> str:
    """For the log: who the sender of a refused identity said it was."""
    try:
        given = msgspec.json.decode(request.params)
        identity = given[0] if isinstance(given, list) else given
        names = [name for name in ("name", "domain", "proto_version") if name in identity]
        return ", ".join(f"{name} {identity[name]!r:.80}" for name in names)
    except (ValueError, LookupError, TypeError):
        return ""


def success(element: Element, request: Envelope, result: bytes) -> bytes:
    error = b"" if element.dialect is Dialect.AGENT else b',"error":null'
    return b'{"id":%b,"result":%b%b}' % (encode(request.id), result, error)


def failure(element: Element, identifier: object, error: OpflexError) -> bytes:
    if element.dialect is Dialect.DRAFT_00:
        result: object = {} if str(error) == draft_00.NO_ENDPOINTS else None  # its section 4.2.7
        return encode({"id": identifier, "result": result, "error": str(error)})
    # With a `result`, even a null one, the agent would take it for a success.
    return encode({"id": identifier, "error": {"code": error.code, "message": str(error)}})
