"""POST, PUT, PATCH and DELETE of a datastore or a data resource (RFC 8040 sections 4.4 to 4.7)."""

from __future__ import annotations

from collections.abc import Sequence

from backplane.errors import RpcError, quoted
from backplane.netconf.names import NETCONF
from backplane.yang.data.edit import Operation
from backplane.yang.encoding.path_edit import NO_SUCH_TARGET, PathEdit, PathOperation
from backplane.yang.encoding.resource_path import resource_path
from backplane.yang.path import Key
from backplane.yang.schema.mounts import Position
from master.management import Caller, CommitResult, Datastore
from master.restconf.bodies import Given
from master.restconf.conditions import Conditions, validators
from master.restconf.errors import HttpError, absence_as_404, bad_request
from master.restconf.exchange import Exchange
from master.restconf.media import RESTCONF
from master.restconf.urls import Parameters, resolve, segments_of
from master.transport.http import Headers, Response

PLACES = ("first", "last", "before", "after")


class Editor:
    """Makes one edit of the resource `at`. `url` is that of its datastore."""

    def __init__(self, exchange: Exchange, datastore: Datastore, url: str, at: Position) -> None:
        self.exchange, self.at, self._datastore, self._url = exchange, at, datastore, url
        self._encoding = exchange.require_acceptable()
        self._conditions = Conditions(exchange.request.headers)
        is_copy = exchange.request.method == "PUT" and not at.steps
        self._rpc = NETCONF, "copy-config" if is_copy else "edit-config"
        self.caller()  # before the body is taken

    def caller(self) -> Caller:
        return self.exchange.caller(self._rpc)

    async def commit(self, operations: Sequence[PathOperation], comment: str = "") -> CommitResult:
        conditions, management = self._conditions, self.exchange.management
        is_put = self.exchange.request.method == "PUT"
        if conditions.must_be_absent and not (is_put and self.at.steps):
            raise HttpError(412, "operation-failed", "If-None-Match: * is for a PUT that must create")
        try:
            edit, expects = PathEdit(operations), conditions.expects
            who = self.caller().commenting(comment) if comment else self.caller()
            return await management.edit(who, self._datastore, edit, dry_run=False, expects=expects)
        except RpcError as error:
            is_absent = error.app_tag == NO_SUCH_TARGET and error.path == self.at.path
            if (conditions.must_exist and is_absent) or (
                conditions.must_be_absent and error.tag == "data-exists"
            ):
                raise HttpError(412, "operation-failed", error.message, error.path) from None
            raise absence_as_404(error) from None

    def headers(self, result: CommitResult) -> Headers:
        return validators(None if self.at.mount_depth else result.version, self._encoding)

    async def post(self) -> Response:
        at, parameters = self.at, self.exchange.parameters("insert", "point")
        given = Given.of(await self.exchange.body())
        if at.steps and given.names(at.nodes[-1]) and not given.node_in(at.holder):
            # Where it has read nothing, Ansible sends what it would PUT as a POST.
            child, given, needs = at, given.as_instance_of(at.nodes[-1]), None
        else:
            (child, given), needs = given.as_child_of(at), at.path
        insert, anchor = self._placed(parameters, child)
        creation = PathOperation(
            Operation.CREATE, child.path, given.value, needs, insert, anchor, given.notes
        )
        result = await self.commit([creation])
        location = self._url + resource_path(child.path, self.exchange.management.schema)
        return Response(201, headers=(("Location", location), *self.headers(result)))

    async def put(self) -> Response:
        at, conditions = self.at, self._conditions
        insert, anchor = self._placed(self.exchange.parameters(*("insert", "point") * bool(at.steps)), at)
        given = self._target_in(await self.exchange.body())
        operation = Operation.CREATE if conditions.must_be_absent else Operation.REPLACE
        needs = at.path if conditions.must_exist else None
        result = await self.commit(
            [PathOperation(operation, at.path, given.value, needs, insert, anchor, given.notes)]
        )
        return Response(201 if result.created else 204, headers=self.headers(result))

    async def patch(self) -> Response:
        self.exchange.parameters()
        given, path = self._target_in(await self.exchange.body(is_patch=True)), self.at.path
        result = await self.commit(
            [PathOperation(Operation.MERGE, path, given.value, path, notes=given.notes)]
        )
        return Response(204, headers=self.headers(result))

    async def delete(self) -> Response:
        self.exchange.parameters()
        needs = self.at.path if self._conditions.must_exist else None
        result = await self.commit([PathOperation(Operation.DELETE, self.at.path, needs=needs)])
        return Response(204, headers=self.headers(result))

    def _target_in(self, body: object) -> Given:
        if self.at.steps:
            return Given.of(body).as_instance_of(self.at.nodes[-1])
        if isinstance(body, dict) and len(body) != 1:
            raise bad_request('the body of a datastore is {"ietf-restconf:data": {...}}')
        return Given.of(body).require(RESTCONF, "ietf-restconf", "data")

    def _placed(self, parameters: Parameters, entry: Position) -> tuple[str | None, Key]:
        insert = parameters.choice("insert", *PLACES)
        return insert, anchor_of([self.exchange.management.root], entry, insert, parameters.get("point"))


def anchor_of(starts: Sequence[Position], entry: Position, where: str | None, point: str | None) -> Key:
    """The key of the sibling of `entry` that `point` names, from one of `starts`."""
    if where and not entry.nodes[-1].user_ordered:
        raise bad_request(f"{entry.nodes[-1].name} is not ordered by the user, so it has no {where}")
    if (where in ("before", "after")) != (point is not None):
        raise bad_request("a point goes with inserting before or after, and only with that")
    if point is None:
        return ()
    why = f"it must be the path of another entry of {entry.nodes[-1].name}, in the same list"
    for start in starts:
        try:
            steps = resolve(start, segments_of(point)).steps
        except RpcError as error:
            why = error.message
            continue
        if (
            steps
            and steps[-1].key
            and (steps[:-1], steps[-1].member) == (entry.steps[:-1], entry.steps[-1].member)
        ):
            return steps[-1].key
    raise bad_request(f"the point is {quoted(point, 200)}: {why}")
