"""A Config or Query as a list of targets, and its response in the same shape (RFC 5810 sections 7.6, 7.7)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from lfb.forces.data import UINT32, pack, unpack
from lfb.forces.messages import (
    Ack,
    ForcesError,
    Kind,
    Message,
    Op,
    Operation,
    PathData,
    Result,
    Select,
    Tag,
    Tlv,
)
from lfb.forces.views import View

MAX_TARGETS = 1024
MAX_ANSWER_BYTES = 48_000
SUCCESS = Tlv.result(Result.SUCCESS)
_RESPONSES: dict[int, dict[int, Op]] = {
    Kind.QUERY: {Op.GET: Op.GET_RESPONSE, Op.GET_PROP: Op.GET_PROP_RESPONSE},
    Kind.CONFIG: {
        Op.SET: Op.SET_RESPONSE,
        Op.SET_PROP: Op.SET_PROP_RESPONSE,
        Op.DEL: Op.DEL_RESPONSE,
        Op.COMMIT: Op.COMMIT_RESPONSE,
    },
}


@dataclass(frozen=True)
class Target:
    """The end of one path."""

    class_id: int
    instance: int
    op: int
    path: tuple[int, ...] = ()
    data: tuple[Tlv, ...] = ()
    has_selector: bool = False


def _nested(path: PathData | Operation) -> list[PathData]:
    return [part for part in path.parts if isinstance(part, PathData)]


def _ends(above: Target, holder: PathData | Operation) -> Iterator[Target]:
    data = above.data + tuple(part for part in holder.parts if isinstance(part, Tlv))
    if not _nested(holder):
        yield replace(above, data=data)
    for path in _nested(holder):
        selects = above.has_selector or bool(path.flags)
        # Two are enough to be refused, and a hostile message must not be copied for each of its paths.
        below = replace(above, path=(above.path + path.ids)[:64], data=data[:2], has_selector=selects)
        yield from _ends(below, path)


def targets(message: Message) -> list[Target]:
    found = []
    for select in (part for part in message.body if isinstance(part, Select)):
        for operation in select.operations:
            for target in _ends(Target(select.class_id, select.instance, operation.op), operation):
                found.append(target)
                if len(found) > MAX_TARGETS:
                    raise ForcesError(Result.CONTENTS_TOO_LONG, f"it has more than {MAX_TARGETS} paths")
    return found


def without_trcomp(request: Message) -> Message | None:
    """A TRCOMP needs no work, and gets no answer (section 4.3.1.2.2). None if that is all of it."""
    body: list[Select | Tlv] = []
    for part in request.body:
        if request.kind != Kind.CONFIG or isinstance(part, Tlv) or not part.operations:
            body.append(part)
        elif others := tuple(one for one in part.operations if one.op != Op.TRCOMP):
            body.append(replace(part, operations=others))
    return replace(request, body=tuple(body)) if body or not request.body else None


def request_targets(request: Message) -> list[Target]:
    """Raises if the request is one to which no response can be formed."""
    found = targets(request)
    if not found or any(isinstance(part, Tlv) for part in request.body):
        raise ForcesError(Result.INVALID_TLV, "a request consists of LFBselects")
    if any(target.op not in _RESPONSES[request.kind] for target in found):
        raise ForcesError(Result.INVALID_TLV, "an operation does not belong in this message")
    return found


def response(request: Message, fe_id: int, answers: Sequence[Tlv]) -> Message:
    """With one answer for each target. FailureACK leaves out those that succeeded."""
    is_query, remaining = request.kind == Kind.QUERY, iter(answers)
    omitted = SUCCESS if not is_query and request.ack is Ack.ON_FAILURE else None

    def answered(holder: PathData | Operation) -> tuple[PathData | Tlv, ...]:
        if not _nested(holder):
            answer = next(remaining)
            return () if answer == omitted else (answer,)
        return tuple(PathData(path.ids, parts) for path in _nested(holder) if (parts := answered(path)))

    body = []
    for select in (part for part in request.body if isinstance(part, Select)):
        done = (Operation(_RESPONSES[request.kind][one.op], answered(one)) for one in select.operations)
        if operations := tuple(one for one in done if one.parts):
            body.append(replace(select, operations=operations))
    kind = Kind.QUERY_RESPONSE if is_query else Kind.CONFIG_RESPONSE
    without_ack = request.flags & 0x3FFFFFFF
    return Message(kind, fe_id, request.source, request.correlator, without_ack, tuple(body))


def is_response_due(request: Message, answers: Sequence[Tlv]) -> bool:
    outcome = Ack.ON_SUCCESS if all(answer == SUCCESS for answer in answers) else Ack.ON_FAILURE
    return request.kind == Kind.QUERY or request.ack in (Ack.ALWAYS, outcome)


def _admit(view: View, target: Target) -> None:
    view.require(target.class_id, target.instance)
    if target.has_selector or target.op == Op.COMMIT or (target.op == Op.DEL and target.data):
        raise ForcesError(Result.NOT_SUPPORTED)
    if len(target.data) != (1 if target.op in (Op.SET, Op.SET_PROP) else 0):
        raise ForcesError(Result.INVALID_TLV)


def read(view: View, wanted: Sequence[Target]) -> list[Tlv]:
    answers, room = [], MAX_ANSWER_BYTES
    for target in wanted:
        try:
            _admit(view, target)
            if room < 0:
                raise ForcesError(Result.CONTENTS_TOO_LONG)
            if target.op == Op.GET:
                answer = view.get(target.class_id, target.path)
            else:
                answer = pack(UINT32, view.registration(target.class_id, target.path) in view.subscribed)
            room -= len(answer.value)
            answers.append(answer if room >= 0 else Tlv.result(Result.CONTENTS_TOO_LONG))
        except ForcesError as error:
            answers.append(Tlv.result(error.result))
    return answers


def written(view: View, target: Target) -> View:
    _admit(view, target)
    if target.op != Op.SET_PROP:
        return view.edited(target.class_id, target.path, target.data[0] if target.data else None)
    event = {view.registration(target.class_id, target.path)}
    is_on = unpack(UINT32, target.data[0])
    return replace(view, subscribed=view.subscribed | event if is_on else view.subscribed - event)


def result_of(answer: Target) -> Result:
    """Of one target of a response. One that carries data has succeeded."""
    codes = (part.value[0] for part in answer.data if part.tag == Tag.RESULT and part.value)
    code = next(codes, 0)
    return next((result for result in Result if result == code), Result.UNSPECIFIED_ERROR)
