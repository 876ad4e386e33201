"""Errors and their status codes (RFC 8040 section 7, RFC 8650 section 3.3)."""

from __future__ import annotations

from collections.abc import Iterable

from backplane.errors import RpcError
from backplane.netconf.names import NETCONF
from backplane.yang.encoding.path_edit import NO_SUCH_TARGET
from backplane.yang.path import Path
from master.restconf.media import Document
from master.transport.http import Headers

_BY_TAG = {
    **dict.fromkeys(("in-use", "lock-denied", "resource-denied", "data-exists", "data-missing"), 409),
    **dict.fromkeys(("operation-failed", "rollback-failed", "partial-operation"), 500),
    "access-denied": 403,
    "too-big": 413,
    "operation-not-supported": 501,
}
_BY_APP_TAG = {
    "ietf-subscribed-notifications:no-such-subscription": 404,
    "ietf-yang-push:no-such-subscription-resync": 404,
}


class HttpError(RpcError):
    """One whose tag alone does not give its status."""

    def __init__(
        self, status: int, tag: str, message: str, path: Path | None = None, headers: Headers = ()
    ) -> None:
        super().__init__(tag, message, path, layer="protocol")
        self.status, self.headers = status, headers


def bad_request(message: str) -> HttpError:
    return HttpError(400, "invalid-value", message)


def not_found(message: str, path: Path | None = None) -> HttpError:
    return HttpError(404, "invalid-value", message, path)


def allow(methods: Iterable[str]) -> Headers:
    return (("Allow", ", ".join(methods)),)


def absence_as_404(error: RpcError) -> RpcError:
    """An edit of a resource that does not exist is answered as a read of it is."""
    if error.app_tag != NO_SUCH_TARGET:
        return error
    told = not_found(error.message, error.path)
    told.position = error.position
    return told


def status_of(error: RpcError) -> int:
    if isinstance(error, HttpError):
        return error.status
    if error.tag == "operation-failed" and (error.app_tag or error.layer == "protocol"):
        return 412  # a precondition or a constraint, and so no fault of ours
    return _BY_APP_TAG.get(error.app_tag or "") or _BY_TAG.get(error.tag, 400)


def errors(error: RpcError) -> Document:
    """The content of the container `errors`."""
    info: dict[str, list[object]] = {}
    for name, value in error.info:
        info.setdefault(name if name[0] == "{" else f"{{{NETCONF}}}{name}", []).append(value)
    fields = {
        "error-type": error.layer,
        "error-tag": error.tag,
        "error-app-tag": error.app_tag,
        "error-path": error.path,
        "error-message": error.message,
        "error-info": {name: values if len(values) > 1 else values[0] for name, values in info.items()},
    }
    return {"error": [{name: value for name, value in fields.items() if value}]}
