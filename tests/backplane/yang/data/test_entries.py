import random
import weakref

import pytest

from backplane.yang.data.entries import PAGE, Entries


@pytest.mark.parametrize("seed", range(2))
def test_entries_behave_as_a_dict_while_growing_and_shrinking_over_many_pages(seed):
    rng, model, entries = random.Random(seed), {}, Entries()
    for turn in range(90):
        old, old_model = entries, dict(model)
        updates = {(str(rng.randrange(20 * PAGE)),): turn for _ in range(rng.choice([1, 5, PAGE]))}
        doomed = rng.sample(list(model), len(model) // (3 if turn % 45 > 30 else 100))
        updates |= dict.fromkeys([*doomed, ("absent",)])
        model = {key: value for key, value in (model | updates).items() if value is not None}
        entries = entries.updated(updates)
        assert (list(entries.items()), len(entries)) == (list(model.items()), len(model))
        assert list(old.items()) == list(old_model.items())
        assert all(entries.get(key) == value for key, value in updates.items())
        assert sorted(list(model)[::20], key=entries.rank) == list(model)[::20]
        was, now = old.unshared(entries)
        assert was.items() ^ now.items() == old_model.items() ^ model.items()


def test_one_update_leaves_all_other_pages_shared():
    entries = Entries({(str(n),): n for n in range(10 * PAGE)})
    assert [len(side) for side in entries.unshared(entries.updated({("700",): -1}))] == [PAGE, PAGE]


@pytest.mark.parametrize("size", [3, 5 * PAGE])
def test_joining_and_mapping_give_what_a_dict_would_and_leave_the_original(size):
    model = {(str(n),): n for n in range(size)}
    more = {(str(n),): -1 for n in random.Random(0).sample(range(2 * size), size)}
    entries = Entries(model)
    for result, wanted in (
        (entries.joined(Entries(more), min), model | more),
        (entries.mapped(str), {key: str(n) for key, n in model.items()}),
        (entries.mapped(lambda n: n if n % 2 else None), {key: n for key, n in model.items() if n % 2}),
    ):
        assert (list(result.items()), len(result)) == (list(wanted.items()), len(wanted))
        assert all(result.get(key) == wanted.get(key) for key in model | more)
    assert dict(entries.items()) == model


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize(
    ("key", "value"), [("1", "new"), ("1", "old"), ("1", None), ("x", "new"), ("x", None)]
)
def test_one_update_differs_alike_from_its_own_base_and_from_an_equal_list(size, key, value):
    base = Entries({(str(n),): "old" for n in range(size)})
    after, twin = base.updated({(key,): value}), Entries(dict(base.items()))
    assert base.differing(after) == twin.differing(after)
    assert twin.updated({("2",): "other"}).differing(after) != twin.differing(after)


def test_an_update_does_not_keep_its_base_alive():
    base = Entries({("a",): "old"})
    after, gone = base.updated({("a",): None}), weakref.ref(base)
    del base
    assert gone() is None and not after
