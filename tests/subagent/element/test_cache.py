"""What an element holds, and what it still has to ask for."""

import pytest
from msgspec.structs import replace

from backplane.opflex.messages import Target
from backplane.opflex.object_tree import ObjectTree, policy_names
from backplane.opflex.objects import ManagedObject
from subagent.element.cache import Cache, UpdateParams

A, B = Target("/a/"), Target("/b/")
PARENT, CHILD = ManagedObject.of("S", "/a/"), ManagedObject.of("S", "/a/c/", parent_uri="/a/")


def referring(uri, to):
    return ManagedObject.of("S", uri, {"to": {"subject": "S", "reference_uri": to}})


def holding(*objects):
    cache = Cache(ObjectTree(policy_names), follows_references=True)
    cache.resolved({A: "S"}, objects, 10)
    return cache


def test_references_are_followed_round_a_cycle():
    cache = holding(referring("/a/", "/b/"))
    assert cache.due(cache.closure({A: "S"}), 0) == {B: "S"}
    cache.resolved({B: "S"}, [referring("/b/", "/a/")], 10)
    assert cache.complete(cache.closure({A: "S"}))


@pytest.mark.parametrize(("uri", "followed"), [("/\xa0/", True), ("", False), ("b", False), ("/\n", False)])
def test_a_reference_is_followed_if_an_object_could_have_its_uri(uri, followed):
    assert (Target(uri) in holding(referring("/a/", uri)).closure({A: "S"})) == followed


def test_a_lease_is_due_at_its_time_or_after_a_reconnect():
    cache = holding(PARENT)
    assert [bool(cache.due({A: "S"}, now)) for now in (9, 10)] == [False, True]
    cache.lapse()
    assert cache.due({A: "S"}, 1)
    assert "/a/" in cache.tree.objects


@pytest.mark.parametrize(
    ("update", "left"),
    [({"replace": [PARENT]}, {"/a/"}), ({"merge": [PARENT]}, {"/a/", "/a/c/"}), ({"delete": ["/a/"]}, set())],
)
def test_only_a_merge_keeps_children_that_it_does_not_list(update, left):
    cache = holding(PARENT, CHILD)
    cache.updated(UpdateParams(**update))
    assert cache.tree.objects.keys() == left


@pytest.mark.parametrize(("deleted", "left"), [(["/a/"], {"/a/c/"}), (["/a/", "/a/c/"], set())])
def test_a_child_with_its_own_lease_goes_with_its_parent_only_if_it_is_deleted_too(deleted, left):
    cache = holding(PARENT, CHILD)
    cache.resolved({Target("/a/c/"): "S"}, [CHILD], 10)
    cache.updated(UpdateParams(delete=deleted))
    assert cache.tree.objects.keys() == left


def test_a_bad_update_changes_nothing():
    cache = holding(PARENT, CHILD)
    with pytest.raises(ValueError, match="not a prefix"):
        cache.updated(UpdateParams(replace=[replace(PARENT, parent_uri="/z/")]))
    assert cache.tree.objects.keys() == {"/a/", "/a/c/"}
