"""Who may do what (RFC 8341 section 3.4)."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Set
from dataclasses import replace

from lxml.etree import _Element as Element

from backplane.errors import Layer, RpcError
from backplane.netconf.element_place import ElementPlace
from backplane.storage.store import Store
from backplane.yang.data.changes import Change, is_of_annotations
from backplane.yang.data.cursor import Cursor, View
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY, Entry, Node, as_node, bare, lookup
from backplane.yang.encoding.listing import redacted_path
from backplane.yang.encoding.xml_reader import split_tag
from backplane.yang.operations import Message, locate, read_message
from backplane.yang.path import Path, Step, Steps
from backplane.yang.schema.nodes import Schema, SchemaNode
from backplane.yang.xpath.axes import lineage
from backplane.yang.xpath.place import Place
from master.access.denials import Denials
from master.access.plain import first_denied_edit, leaves_readable, possible_actions
from master.access.rules import NACM, Policy, Right, policy_for
from master.access.scope import Scope, barred, barred_below, unmarked

# A rule that names `create-subscription` covers these too, unless an earlier rule does.
_SUBSCRIBING = {
    *(f"ietf-subscribed-notifications:{verb}-subscription" for verb in ("establish", "modify", "delete")),
    "ietf-yang-push:resync-subscription",
}
_DENIED_BY_DEFAULT = ("ietf-netconf:kill-session", "ietf-netconf:delete-config")


class Access:
    """One user's rights, as they were when a request began. With no policy, the user may do anything."""

    _sees_whole_tree = True  # of a shelf only a part is read, which is too little to judge a `when` by

    def __init__(self, schema: Schema, user: str, policy: Policy | None, denials: Denials) -> None:
        self._schema, self._user, self._policy, self._denials = schema, user, policy, denials
        self.root: Scope | None = None
        if policy:
            rules = (
                (r, r.region.selectors if r.region else ())
                for r in policy.rules
                if r.rpc is None and r.notification is None
            )
            self.root = Scope(schema, tuple(rules), policy.defaults, schema.root)

    @property
    def rights(self) -> Hashable:
        """Equal for users who may do the same."""
        return self._policy

    def _may_use(self, right: Right, namespace: str, name: str, *, by_rule: bool = False) -> bool:
        """An RPC, or a top-level notification. With `by_rule`, the defaults permit nothing."""
        assert self._policy
        module = self._schema.module_of.get(namespace)
        for rule in self._policy.rules:
            named = rule.rpc if right is Right.EXEC else rule.notification
            untyped = (rule.rpc, rule.notification, rule.region) == (None, None, None)
            if rule.concerns(right, module) and (untyped or named in ("*", name)):
                return rule.permit
            is_subscribing = named == "create-subscription" and f"{module}:{name}" in _SUBSCRIBING
            if is_subscribing and rule.concerns(right, "notifications"):
                return rule.permit
        node = self._schema.root.operations.get(f"{{{namespace}}}{name}")
        by_default = f"{module}:{name}" in _DENIED_BY_DEFAULT or (node and right in barred(node))
        return right in self._policy.defaults and not (by_default or by_rule)

    def denied(self, right: Right, what: object, path: Path, at: Steps = ()) -> RpcError:
        """The user is told `what`. The log has the node `at`, which they may not be able to read."""
        is_run = right is Right.EXEC
        verb, kind = ("run", "denied-operations") if is_run else (right.value, "denied-data-writes")
        self._denials.note(kind, self._user, f"{verb} {redacted_path(self._schema.root, at) if at else what}")
        layer: Layer = "protocol" if is_run else "application"
        return RpcError("access-denied", f"you may not {verb} {what}", path, layer=layer)

    def check_rpc(self, namespace: str, name: str, *, undecoded: bool = False) -> None:
        """One that is forwarded `undecoded` is judged as if it held all that its model marks."""
        by_rule = undecoded and _has_marks(self._schema.root.operations.get(f"{{{namespace}}}{name}"))
        if self._policy and not self._may_use(Right.EXEC, namespace, name, by_rule=by_rule):
            module = self._schema.module_of.get(namespace)
            path = Path((Step("ietf-netconf:rpc"), Step(f"{module}:{name}")) if module else ())
            raise self.denied(Right.EXEC, name[:80], path)

    def _may_reach(self, operation: Place, right: Right, *, by_rule: bool = False) -> bool:
        """An action or nested notification needs `right`, and its ancestors must be readable."""
        assert self.root
        scope = self.root
        for place in list(lineage(operation))[-2:0:-1]:
            scope = scope.enter(place)
            if not (scope.permits(Right.READ) or scope.leads_to(Right.READ)):
                return False
        scope = scope.enter(operation)
        by_rule = by_rule or (isinstance(operation, ElementPlace) and _has_marks(scope.node))
        return (replace(scope, defaults=frozenset()) if by_rule else scope).permits(right)

    def _is_granted(self, operation: Message, right: Right) -> bool:
        """By a rule, and not by default. Only then do the marks inside an operation not count."""
        if self.root is None:
            return True
        if operation.at:
            return self._may_reach(operation.cursor(), right, by_rule=True)
        return self._may_use(right, operation.node.namespace, operation.node.name, by_rule=True)

    def check_input(self, given: Message) -> None:
        is_marked = unmarked(given.node, given.content, Right.CREATE) is not given.content
        if is_marked and not self._is_granted(given, Right.EXEC):
            raise self.denied(Right.EXEC, f"{given.node.name} with this input", Path())

    def readable_output(self, given: Message, output: Message) -> Message:
        shown = unmarked(output.node, output.content, Right.READ)
        is_whole = shown is output.content or self._is_granted(given, Right.EXEC)
        return output if is_whole else replace(output, content=shown)

    def check_action(self, action: Place) -> None:
        *_, request = lineage(action)
        meant = possible_actions(request) if isinstance(request, ElementPlace) else [action]
        if self.root and not all(self._may_reach(place, Right.EXEC) for place in meant):
            raise self.denied(Right.EXEC, f"{action.name[:80]} here", Path())

    def may_receive(self, event: Element) -> bool:
        if self.root is None:
            return True
        if event.tag in self._schema.root.by_tag or event.tag in self._schema.root.operations:
            try:
                allowed = self._may_receive_modelled(*locate(self._schema, event))
            except RpcError:
                allowed = False
        elif self._is_plain_data(event):
            place = ElementPlace(event, ElementPlace(event))
            allowed = leaves_readable(self.root.enter(place), place)
        else:
            allowed = self._may_use(Right.READ, *split_tag(event))
        if not allowed:
            self._denials.note("denied-notifications", self._user, f"receive {split_tag(event)[1]}")
        return allowed

    def _may_receive_modelled(self, at: Steps, node: SchemaNode, event: Element) -> bool:
        is_marked = False
        if Right.READ in barred_below(node):
            content = read_message(self._schema, at, node, event).content
            is_marked = unmarked(node, content, Right.READ) is not content
        if at:
            return self._may_reach(
                Message(self._schema, node, at, EMPTY).cursor(), Right.READ, by_rule=is_marked
            )
        return self._may_use(Right.READ, node.namespace, node.name, by_rule=is_marked)

    def _is_plain_data(self, event: Element) -> bool:
        """With no model, only a rule's path shows that a notification is inside a data node."""
        assert self.root
        return any(rest and rest[0].names(*split_tag(event)) for _, rest in self.root.rules)

    def _descend(self, steps: Steps, value: Entry | None = None) -> tuple[Scope, Cursor]:
        assert self.root
        scope, cursor = self.root, View(self._schema).root(EMPTY)
        for depth, step in enumerate(steps, 1):
            node = cursor.schema.children[step.member]
            if depth == len(steps) and value is not None:
                content = value
            else:
                content = step.key[0] if node.type and step.key else bare(step)
            cursor = Cursor(cursor.view, node, content, cursor, steps[:depth])
            scope = scope.enter(cursor)
        return scope, cursor

    def check_changes(self, changes: Iterable[Change], after: Node) -> None:
        if self.root is None:
            return
        changes = list(changes)
        if annotated := list(filter(is_of_annotations, changes)):
            changes = [change for change in changes if not is_of_annotations(change)]
            self._check_annotations(annotated, {c.path.steps for c in changes if c.before is None}, after)
        for right, steps, value in self._uses(changes):
            denied = _first_denied(*self._descend(steps, value), right)
            if denied and not (right is Right.DELETE and self._is_side_effect(steps, after)):
                # A replace or a commit reaches nodes that the request does not name.
                path = self._readable_part(denied.path)
                what = path if path == denied.path else f"data under {path}"
                raise self.denied(right, what, path, denied.steps)

    def _check_annotations(self, changes: Iterable[Change], created: Set[Steps], after: Node) -> None:
        """To change its annotations is to update a node, unless they come or go with it."""
        for steps in (change.path.steps for change in changes):
            stays = steps not in created and lookup(after, steps) is not None
            if stays and not self.permits(Right.UPDATE, steps):
                path = self._readable_part(Path(steps))
                raise self.denied(Right.UPDATE, f"annotations at or under {path}", path, steps)

    def _uses(self, changes: Iterable[Change]) -> Iterator[tuple[Right, Steps, Entry | None]]:
        for change in changes:
            steps = change.path.steps
            if isinstance(change.after, tuple):  # a new order updates the entries that change places
                node, kept = self._schema.root.at(steps), {*change.before} & {*change.after}
                old, new = ([key for key in keys if key in kept] for keys in (change.before, change.after))
                for was, now in zip(old, new, strict=True):
                    if was != now:
                        yield Right.UPDATE, (*steps[:-1], node.entry_step(now)), None
            elif change.after is None:
                yield Right.DELETE, steps, change.before
            else:
                yield Right.CREATE if change.before is None else Right.UPDATE, steps, change.after

    def _readable_part(self, path: Path) -> Path:
        """`path` as far as its last node that may be read, with nothing hidden above that."""
        readable = 0
        for depth in range(1, len(path.steps) + 1):
            scope, cursor = self._descend(path.steps[:depth])
            keys = (cursor.child(key) for key in cursor.schema.keys)
            if scope.permits(Right.READ):
                if not all(scope.enter(key).permits(Right.READ) for key in keys if key):
                    break
                readable = depth
            elif not scope.leads_to(Right.READ):
                break
        return Path(path.steps[:readable])

    def may_read(self, steps: Steps) -> bool:
        return self.root is None or self._readable_part(Path(steps)).steps == steps

    def permits(self, right: Right, steps: Steps, *, all_below: bool = False) -> bool:
        scope = self.root and self._descend(steps)[0]
        return scope is None or (scope.permits_all_below(right) if all_below else scope.permits(right))

    def readable(self, changes: Iterable[Change]) -> list[Change]:
        """Those that may be read whole."""
        if self.permits(Right.READ, (), all_below=True):
            return list(changes)
        return [change for change in changes if self._may_read_whole(change)]

    def _may_read_whole(self, change: Change) -> bool:
        steps = change.path.steps
        if steps and not steps[-1].module:  # it has left the models, and its marks with it
            return False
        if isinstance(change.after, tuple):  # an order names every entry
            node, keys = self._schema.root.at(steps), {*change.before, *change.after}
            return all(self.may_read((*steps[:-1], node.entry_step(key))) for key in keys)
        return self.may_read(steps) and self.permits(Right.READ, steps, all_below=True)

    def _is_side_effect(self, steps: Steps, after: Node) -> bool:
        """Removal by a `when` or by another case needs no right (section 3.2.5)."""
        parent: Cursor | None = View(self._schema, defaults=self._sees_whole_tree).root(after)
        for step in steps:
            if parent is None:
                break
            node = parent.schema.children[step.member]
            is_displaced = any(parent.chosen(choice) not in (None, case) for choice, case in node.within)
            if is_displaced or (self._sees_whole_tree and parent.unmet(node)):
                return True
            parent = parent.child(node, step.key)
        return False

    def check_plain_edit(self, config: Element, default: Operation) -> None:
        if self.root and (denied := first_denied_edit(self.root, ElementPlace(config), default.value)):
            right, place = denied
            raise self.denied(right, place.name[:80] or "everything", Path())

    def redacted(self, error: RpcError) -> RpcError:
        """An error can lie in, and its message can quote, data that the user may not read (section 3.4.3)."""
        if self.root is None or self.root.permits_all_below(Right.READ):
            return error
        try:
            if all(self._readable_part(path).steps == path.steps for path in error.mentions()):
                return error
        except KeyError:  # in an operation's own input
            return error
        message = "the cause lies in data that you may not read"
        told = RpcError(error.tag, message, layer=error.layer, app_tag=error.app_tag)
        told.position = error.position
        return told


def _has_marks(node: SchemaNode | None) -> bool:
    """Whether the RPC or action that `node` is, or lies in, has a mark in its input or output."""
    return any(
        level.output and (barred_below(level) or Right.READ in barred_below(level.output))
        for level in (node.lineage if node else ())
    )


def _first_denied(scope: Scope, cursor: Cursor, right: Right) -> Cursor | None:
    if not cursor.schema.implicit and not scope.permits(right):
        return cursor
    if scope.permits_all_below(right):
        return None
    return next(
        filter(None, (_first_denied(scope.enter(child), child, right) for child in cursor.children())), None
    )


class AccessControl:
    """`recovery_user` bypasses the rules (section 3.3.3), so that they can never lock everyone out."""

    def __init__(self, store: Store, recovery_user: str) -> None:
        self._store = store
        self._recovery_user = recovery_user
        self._known: dict[str, Access] = {}
        self._known_for: tuple[object, object] = (None, None)
        self.denials = Denials()

    def of(self, user: str, tree: Node | None = None) -> Access:
        """By the rules in `tree`, or in running."""
        schema, nacm = self._store.schema, as_node((tree or self._store.tree).members.get(NACM))
        if self._known_for != (schema, nacm):
            self._known, self._known_for = {}, (schema, nacm)
        if user not in self._known:
            policy = None if user == self._recovery_user else policy_for(user, schema, nacm)
            self._known[user] = Access(schema, user, policy, self.denials)
        return self._known[user]


UNRESTRICTED = Access(Schema({}, {}), "", None, Denials())
