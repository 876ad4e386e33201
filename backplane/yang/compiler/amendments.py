"""Applying `refine` (RFC 7950 section 7.13.2) and `deviate` (section 7.20.3.2) to pyang's expanded nodes."""

from __future__ import annotations

from collections.abc import Sequence

from backplane.yang.compiler.statements import Flaws, argument, home, module_named, problem
from backplane.yang.compiler.type_compiler import derivation
from backplane.yang.schema.sources import Statement

_LEAVES = ("leaf", "leaf-list")
_DATA = (*_LEAVES, "container", "list", "anydata", "anyxml")
_HOLDERS = {  # of each property that not every node may have
    "type": _LEAVES,
    "units": _LEAVES,
    "default": (*_LEAVES, "choice"),
    "config": (*_DATA, "choice"),
    "mandatory": ("leaf", "choice", "anydata", "anyxml"),
    "presence": ("container",),
    "min-elements": ("list", "leaf-list"),
    "max-elements": ("list", "leaf-list"),
    "must": (*_DATA, "input", "output", "notification"),
    "unique": ("list",),
}
_IMPLIED = ("config", "mandatory", "min-elements", "max-elements")  # a node has them without saying so
_OPERATIONS = ("rpc", "action", "notification")


def descend(statement: Statement, path: str, nodes: Sequence[Statement], own: str) -> Statement | None:
    """The node that a schema path in `statement` names. `own` is the module that its own prefix means."""
    node = None
    for step in path.strip().removeprefix("/").split("/"):
        prefix, _, name = step.strip().rpartition(":")
        module = module_named(statement, prefix)
        named = [n for n in nodes if n.arg == name]
        deviates = statement.keyword == "deviation" or (prefix and statement.parent.keyword == "deviate")
        if module == home(statement).i_modulename and not deviates:
            named.sort(key=lambda n: n.i_module.i_modulename != own)
        else:
            named = [n for n in named if n.i_module.i_modulename == module]
        if not named:
            return None
        node = named[0]
        nodes = getattr(node, "i_children", ())
    return node


def refine(refinement: Statement, copies: Sequence[Statement], flaws: Flaws) -> None:
    """`copies` are the nodes that the `uses` has just made."""
    own = refinement.i_module.i_modulename
    target = descend(refinement, refinement.arg, copies, own)
    if target is None:
        message = f"the grouping {refinement.parent.arg} has no node {refinement.arg} to refine"
        target = descend(refinement, refinement.arg, refinement.parent.parent.i_children, own)
        if target is None:
            raise problem(refinement, message)
        flaws.add(refinement, message)
    for new in refinement.substmts:
        _require_holder(new, target)
        if new.keyword == "default" and target.keyword == "leaf-list" and home(new).i_version == "1":
            raise problem(new, "a leaf-list can have a default only in YANG 1.1")
    replaced = {new.keyword for new in refinement.substmts} - {"must", "if-feature"}
    target.substmts = [old for old in target.substmts if old.keyword not in replaced]
    target.substmts += [new.copy(target) for new in refinement.substmts]
    target.amended_by = refinement


def deviate(deviation: Statement, tops: Sequence[Statement], flaws: Flaws) -> None:
    """A node that is not supported is only marked, so that the order of deviations does not matter."""
    target = deviation.i_target_node = descend(deviation, deviation.arg, tops, "")
    if target is None:
        raise problem(deviation, f"there is no node {deviation.arg} to deviate")
    target.amended_by = deviation
    for how in deviation.search("deviate"):
        if how.arg == "not-supported":
            if len(deviation.search("deviate")) > 1:
                raise problem(how, "not-supported cannot be combined with another deviate")
            if (
                target.parent.keyword == "list"
                and target.arg in (argument(target.parent, "key") or "").split()
            ):
                raise problem(how, f"{target.arg} is a key, so it must be supported")
            target.i_this_not_supported = True
            continue
        if how.arg == "replace" and target.keyword == "leaf-list" and how.search("default"):
            _require_present(how.search_one("default"), target)
            target.substmts = [s for s in target.substmts if s.keyword != "default"] + how.search("default")
        if how.search("default"):
            target.default_deviated = True
        for new in how.substmts:
            if new.keyword in ("config", "must") and target.keyword not in _HOLDERS[new.keyword]:
                flaws.add(new, f"the {target.keyword} {target.arg} cannot have {new.keyword}")
            else:
                _require_holder(new, target)
            if new not in target.substmts:
                {"add": _add, "replace": _replace, "delete": _delete}[how.arg](new, target, flaws)


def _require_holder(new: Statement, target: Statement) -> None:
    if target.keyword not in _HOLDERS.get(new.keyword, (target.keyword,)):
        raise problem(new, f"the {target.keyword} {target.arg} cannot have {new.keyword}")


def _require_present(new: Statement, target: Statement) -> Statement:
    if (old := target.search_one(new.keyword)) is None:
        raise problem(new, f"{target.arg} has no {new.keyword} to {new.parent.arg}")
    return old


def _add(new: Statement, target: Statement, flaws: Flaws) -> None:
    repeats = new.keyword in ("must", "unique") or (new.keyword, target.keyword) == ("default", "leaf-list")
    if new.keyword in _HOLDERS and not repeats and (old := target.search_one(new.keyword)):
        message = f"{target.arg} already has {new.keyword} {old.arg}; use deviate replace"
        if new.keyword != "config":
            raise problem(new, message)
        flaws.add(new, message)
        target.substmts.remove(old)
    target.substmts.append(new)


def _replace(new: Statement, target: Statement, flaws: Flaws) -> None:
    if new.keyword in ("must", "unique"):
        flaws.add(new, f"{new.keyword} cannot be replaced; delete it and add another")
        return
    if new.keyword in _HOLDERS and new.keyword not in _IMPLIED:
        _require_present(new, target)
    target.substmts = [*(old for old in target.substmts if old.keyword != new.keyword), new]


def _delete(new: Statement, target: Statement, flaws: Flaws) -> None:
    if new.keyword in (*_IMPLIED, "type"):
        raise problem(new, f"{new.keyword} cannot be deleted; use deviate replace")
    if (old := target.search_one(new.keyword, new.arg)) is None:
        if new.keyword not in _HOLDERS:  # an extension
            return
        message = f"{target.arg} has no {new.keyword} {new.arg!r} to delete"
        if new.keyword in ("must", "unique"):
            raise problem(new, message)
        old = _require_present(new, target)
        flaws.add(new, message)
    target.substmts.remove(old)


def settle(node: Statement, config: bool | None, flaws: Flaws) -> None:
    """Once all is amended: hand `config` down, and check that each node's properties agree."""
    if node.keyword in _OPERATIONS:
        config = None
    elif config is not None and (stated := node.search_one("config")):
        if stated.arg == "true" and not config:
            flaws.add(stated, f"{node.arg} cannot be config true below a node that is config false")
        config = config and stated.arg == "true"
    node.i_config = config
    if amendment := getattr(node, "amended_by", None):
        _check_properties(node, amendment, flaws)
    if node.keyword == "list" and (key := node.search_one("key")):  # pyang knows no prefixes in these two
        key.arg = " ".join(name.removeprefix(f"{home(key).i_prefix}:") for name in key.arg.split())
    if node.keyword == "choice" and (default := node.search_one("default")):
        prefix, _, name = default.arg.rpartition(":")
        owners = {case.i_module.i_modulename for case in node.i_children if case.arg == name}
        if prefix and module_named(default, prefix) in owners:
            default.arg = name
    is_old_list = node.keyword == "leaf-list" and home(node).i_version == "1"
    if is_old_list and derivation(node.search_one("type"))[-1].arg == "empty":
        flaws.add(node, "a leaf-list can have the type empty only in YANG 1.1")
    for child in getattr(node, "i_children", ()):
        if not hasattr(child, "i_this_not_supported"):
            settle(child, config, flaws)


def _check_properties(node: Statement, amendment: Statement, flaws: Flaws) -> None:
    defaults = [default.arg for default in node.search("default")]
    least, most = int(argument(node, "min-elements") or 0), argument(node, "max-elements") or "unbounded"
    if len(defaults) > 1 and node.keyword != "leaf-list":
        raise problem(amendment, f"the {node.keyword} {node.arg} can have only one default")
    if defaults and (least or argument(node, "mandatory") == "true"):
        flaws.add(amendment, f"{node.arg} cannot both be mandatory and have a default")
    if node.i_config and len(set(defaults)) < len(defaults):
        flaws.add(amendment, f"{node.arg} has the same default twice")
    if most != "unbounded" and least > int(most):
        flaws.add(amendment, f"{node.arg} has min-elements {least}, which is above its max-elements {most}")
