import pytest

from backplane.opflex.messages import Target
from backplane.opflex.object_tree import ObjectTree, policy_names
from backplane.opflex.objects import ManagedObject, Property, linked


def test_a_child_takes_its_parent_from_the_list_of_children():
    found = linked([ManagedObject("B", "/a/b/"), ManagedObject("A", "/a/", children=("/a/b/",))])
    assert found["/a/b/"].parent_uri == "/a/"


@pytest.mark.parametrize(
    "objects",
    [
        [ManagedObject("A", "/a/"), ManagedObject("B", "/a/")],
        [ManagedObject("A", "/a/", (Property("p", 1), Property("p", 2)))],
        [ManagedObject("A", "/a/", parent_uri="/b/")],
        [ManagedObject("A", "/a/", children=("/a/",))],
        [ManagedObject("A", "/a/", children=("/a/b/",)), ManagedObject("B", "/a/b/", parent_uri="/")],
    ],
)
def test_objects_that_make_no_tree_are_refused_by_name(objects):
    with pytest.raises(ValueError, match="/a/"):
        linked(objects)


@pytest.mark.parametrize(
    ("subject", "context", "found"),
    [("G", "/t/1/", ["1"]), ("G", "/t/1", ["1"]), ("G", "10", ["10"]), ("G", "", ["1", "10"]), ("H", "", [])],
)
def test_a_name_is_found_only_in_its_subject_and_context(subject, context, found):
    tree = ObjectTree(policy_names)
    tree.apply({uri: ManagedObject("G", uri) for uri in ("/t/1/a%2fb/", "/t/10/a%2fb/")})
    assert tree.resolve([Target(None, subject, context, "a/b")]) == [f"/t/{t}/a%2fb/" for t in found]
