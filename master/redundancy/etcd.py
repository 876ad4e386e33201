"""The few calls that we make to etcd, through its JSON gateway. They block, so they belong in threads."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import httpx
import msgspec

from backplane.addresses import resolving
from master.settings import EtcdSettings

REQUEST_SECONDS = 2.0
_OUT_OF_SPACE, _NOT_FOUND, _INVALID = 8, 5, 3  # gRPC's codes

Json = dict[str, Any]


class Unreachable(Exception):
    """No member answered. What was asked may have been done all the same."""


class Declined(Unreachable):
    """etcd answered that it did not do it."""


class Item(NamedTuple):
    """One key, with the revision that created it."""

    key: str
    value: bytes
    created: int


def _text(data: str | bytes) -> str:
    return b64encode(data.encode() if isinstance(data, str) else data).decode()


def _span(key: str, end: str) -> Json:
    return {"key": _text(key)} | ({"range_end": _text(end)} if end else {})


def past(prefix: str) -> str:
    """The end of the range of keys that start with `prefix`."""
    return prefix[:-1] + chr(ord(prefix[-1]) + 1)


def created_at(key: str, revision: int, end: str = "") -> Json:
    """A condition. Revision 0 means that the key is absent, or all from it to `end`."""
    return _span(key, end) | {"target": "CREATE", "result": "EQUAL", "create_revision": revision}


def put(key: str, value: bytes, lease: int = 0) -> Json:
    return {"request_put": {"key": _text(key), "value": _text(value), "lease": lease}}


def delete(key: str, end: str = "") -> Json:
    return {"request_delete_range": _span(key, end)}


def get(key: str, end: str = "", limit: int = 0, revision: int = 0, keys_only: bool = False) -> Json:
    return {"request_range": _span(key, end) | {"limit": limit, "revision": revision, "keys_only": keys_only}}


def _host(endpoint: str) -> str:
    return urlsplit(endpoint).hostname or ""


class Outcome(NamedTuple):
    """Of a transaction: whether its conditions held, and what it read."""

    held: bool  # the conditions
    revision: int
    found: list[list[Item]]  # for each operation


class Etcd:
    """A client that tries each endpoint in turn, for the journal, the election and the lease."""

    def __init__(self, settings: EtcdSettings) -> None:
        self._endpoints = list(settings.endpoints)
        context = settings.tls.context(server=False) if settings.tls else None
        self._http = httpx.Client(verify=context or False, trust_env=False)  # with no TLS there is no https
        self._turn = 0

    def call(self, path: str, request: Json, seconds: float = REQUEST_SECONDS) -> Json:
        """Each member is tried once, from the last that answered. So a request must be repeatable."""
        problem, doubtful, first = "", False, self._turn
        content = msgspec.json.encode(request)
        for turn in range(first, first + len(self._endpoints)):
            endpoint = self._endpoints[turn % len(self._endpoints)]
            try:
                with resolving(_host(endpoint)):
                    reply = self._http.post(f"{endpoint}/v3/{path}", content=content, timeout=seconds)
                answer = msgspec.json.decode(reply.content, type=Json)
            except (httpx.HTTPError, OSError, RuntimeError, msgspec.DecodeError) as error:
                problem = f"{endpoint}: {str(error) or type(error).__name__}"
                doubtful |= not isinstance(error, httpx.ConnectError)
            else:
                if reply.is_success and "error" not in answer:
                    self._turn = turn
                    return answer
                problem = f"{endpoint}: {answer.get('message') or answer.get('error')}"
                if answer.get("code") in (_OUT_OF_SPACE, _NOT_FOUND, _INVALID) and not doubtful:
                    raise Declined(f"etcd at {problem}")
                doubtful = True
            self._turn = turn + 1
        raise Unreachable(f"cannot reach etcd at {problem}")

    def transact(
        self, conditions: Sequence[Json], then: Sequence[Json], otherwise: Sequence[Json] = ()
    ) -> Outcome:
        try:
            answer = self.call("kv/txn", {"compare": conditions, "success": then, "failure": otherwise})
        except Declined:
            if conditions or not then or not all("request_range" in one for one in then):
                raise
            answer = self._read_singly([one["request_range"] for one in then])
        found = [
            [
                Item(
                    b64decode(kv["key"]).decode(), b64decode(kv.get("value", "")), int(kv["create_revision"])
                )
                for kv in response.get("response_range", {}).get("kvs", [])
            ]
            for response in answer.get("responses", [])
        ]
        return Outcome(answer.get("succeeded", False), int(answer["header"]["revision"]), found)

    def _read_singly(self, reads: Sequence[Json]) -> Json:
        """As of one revision. Over its quota, etcd declines even a transaction that only reads."""
        first = self.call("kv/range", reads[0])
        revision = first["header"]["revision"]
        rest = [self.call("kv/range", one | {"revision": one["revision"] or revision}) for one in reads[1:]]
        responses = [{"response_range": answer} for answer in (first, *rest)]
        return {"succeeded": True, "header": first["header"], "responses": responses}

    def changes(self, key: str, end: str, seconds: float) -> Iterator[list[str]]:
        """The keys that change, until none has for `seconds` or the connection fails."""
        endpoint = self._endpoints[self._turn % len(self._endpoints)]
        request = msgspec.json.encode({"create_request": _span(key, end)})
        try:
            with (
                resolving(_host(endpoint)),
                self._http.stream("POST", f"{endpoint}/v3/watch", content=request, timeout=seconds) as reply,
            ):
                for line in reply.iter_lines():
                    events = msgspec.json.decode(line).get("result", {}).get("events", [])
                    yield [b64decode(event["kv"]["key"]).decode() for event in events]
        except (httpx.HTTPError, OSError, RuntimeError, msgspec.DecodeError):
            return

    def close(self) -> None:
        self._http.close()
