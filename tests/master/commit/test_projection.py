import weakref
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from backplane.yang.data.changes import patch
from backplane.yang.data.tree import EMPTY
from backplane.yang.validation.incremental import Footprint
from master.commit.projection import ProjectedRunning
from master.commit.reservations import Reservation
from tests.simulation import rack

EVENTS = st.tuples(
    st.sampled_from(["begin", "begin", "land", "fail"]), st.sampled_from("abcd"), st.booleans()
)


@given(st.lists(EVENTS, max_size=40))
def test_the_outlook_is_running_with_the_commits_under_way_however_they_end(events):
    store = SimpleNamespace(schema=rack.schema(), tree=EMPTY)
    projected, held, root = ProjectedRunning(store), {}, store.schema.root
    for number, (event, port, asked) in enumerate(events):
        if event == "begin" and port not in held:
            held[port] = Reservation(Footprint(), [rack.setting("port", port, number % 5 or None)])
        elif event != "begin" and (commit := held.pop(port, None)):
            if event == "land":
                store.tree = patch(root, store.tree, commit.changes)
                projected.landed(commit)
            projected.ended(commit)
        if asked:
            wanted = patch(root, store.tree, [commit.changes[0] for commit in held.values()])
            assert rack.values(projected.after(held.values()), "port") == rack.values(wanted, "port")


def test_a_commit_that_failed_is_not_kept():
    projected = ProjectedRunning(SimpleNamespace(schema=rack.schema(), tree=EMPTY))
    commit = Reservation(Footprint(), [rack.setting("port", "a", 1)])
    projected.after([commit])
    projected.ended(commit)
    kept = weakref.ref(commit)
    del commit
    assert kept() is None
