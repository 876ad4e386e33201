import pytest
from hypothesis import given
from hypothesis import strategies as st

from master.commit.protocol import Answer, Ask, Commit, Step


def run(cards, answers, choose=lambda asks: asks[0], check_only=False, ahead=False, **more):
    """The finished commit, and all that it asked. Whatever `answers` does not name goes well."""
    commit = Commit(cards, check_only, ahead, **more)
    waiting = commit.start()
    asked = list(waiting)
    while commit.succeeded is None:
        waiting.remove(ask := choose(waiting))
        usual = answers.get((ask.participant, ask.step), Answer.OK)
        due = commit.answered(ask.participant, answers.get((ask.participant, ask.step, ask.wave), usual))
        assert not (due and waiting), "a step began before the last had ended"
        waiting += due
        asked += due
    return commit, [(ask.participant, ask.step) for ask in asked]


def test_a_commit_without_cards_is_only_a_write():
    assert Commit([]).start() == [Ask(None, Step.WRITE)]


@pytest.mark.parametrize("cards", ["", "ab"])
def test_a_dry_run_ends_with_its_checks(cards):
    commit, asked = run(cards, {}, check_only=True)
    assert commit.succeeded
    assert asked == [(card, Step.CHECK) for card in cards]


def test_a_refusal_does_not_wait_for_the_other_checks():
    commit = Commit("ab")
    commit.start()
    assert commit.answered("a", Answer.ERROR) == []
    assert commit.succeeded is False


def test_a_lone_card_that_applied_ahead_is_asked_nothing_more():
    commit, asked = run("a", {("a", Step.CHECK): Answer.APPLIED}, ahead=True)
    assert commit.succeeded
    assert asked == [("a", Step.CHECK), (None, Step.WRITE)]


def test_what_was_applied_ahead_is_undone_if_the_write_fails():
    commit, asked = run(
        "a", {("a", Step.CHECK): Answer.APPLIED, (None, Step.WRITE): Answer.ERROR}, ahead=True
    )
    assert commit.succeeded is False
    assert asked[-1] == ("a", Step.UNDO)


@pytest.mark.parametrize(("answer", "in_doubt"), [(Answer.NONE, ["a"]), (Answer.ERROR, [])])
def test_a_card_that_may_have_applied_ahead_is_in_doubt_unless_it_answers(answer, in_doubt):
    assert run("a", {("a", Step.CHECK): answer}, ahead=True)[0].in_doubt == in_doubt


@pytest.mark.parametrize(("cards", "check_only"), [("ab", False), ("a", True)])
def test_no_card_applies_ahead_beside_another_or_in_a_dry_run(cards, check_only):
    assert not Commit(cards, check_only, ahead=True).ahead


MOVE = {"a": [0, 2], "b": [1], "f": [0, 2]}  # `a` makes and removes what `b` refers to, and `f` follows it


def moved(answers):
    commit, asked = run("abf", answers, followers="f", waves=MOVE)
    return commit, " ".join(f"{step.value}-{card or 'store'}" for card, step in asked[3:])


def test_a_wave_begins_when_the_last_has_ended():
    assert moved({})[1] == "apply-a apply-f apply-b apply-a apply-f write-store"


def test_undo_begins_with_the_wave_that_failed_and_runs_backwards():
    commit, asked = moved({("b", Step.APPLY): Answer.ERROR})
    assert asked == "apply-a apply-f apply-b undo-b undo-a undo-f"
    assert (commit.succeeded, commit.in_doubt) == (False, [])
    assert moved({(None, Step.WRITE): Answer.ERROR})[1].endswith("store undo-a undo-f undo-b undo-a undo-f")


def test_a_card_whose_undo_fails_is_in_doubt_and_the_others_go_on():
    commit, asked = moved({(None, Step.WRITE): Answer.ERROR, ("a", Step.UNDO, 2): Answer.ERROR})
    assert asked.endswith("store undo-a undo-f undo-b undo-f") and commit.in_doubt == ["a"]


@pytest.mark.parametrize(
    ("step", "rest", "in_doubt"),
    [(Step.CHECK, "apply-a apply-b", []), (Step.APPLY, "apply-a apply-f apply-b", ["f"])],
)
def test_a_silent_follower_is_dropped_and_asked_nothing_more(step, rest, in_doubt):
    commit, asked = moved({("f", step): Answer.NONE})
    assert asked == f"{rest} apply-a write-store"
    assert (commit.succeeded, commit.dropped, commit.in_doubt) == (True, ["f"], in_doubt)
    assert "undo-f" not in moved({("f", step): Answer.NONE, (None, Step.WRITE): Answer.ERROR})[1]


@pytest.mark.parametrize("step", [Step.CHECK, Step.APPLY])
def test_a_follower_that_answers_with_an_error_fails_the_commit(step):
    commit, _ = moved({("f", step): Answer.ERROR})
    assert (commit.succeeded, commit.dropped) == (False, [])


def test_a_commit_whose_only_card_is_a_silent_follower_is_stored():
    commit, asked = run("f", {("f", Step.CHECK): Answer.NONE}, ahead=True, followers="f")
    assert commit.succeeded and commit.in_doubt == ["f"] and asked[-1] == (None, Step.WRITE)


PLAIN = [Answer.OK, Answer.ERROR, Answer.NONE]
STEPS = [(card, step) for card in "abc" for step in (Step.CHECK, Step.APPLY, Step.UNDO)]


@given(
    st.dictionaries(st.sampled_from([*STEPS, (None, Step.WRITE)]), st.sampled_from(PLAIN), max_size=5),
    st.randoms(use_true_random=False),
)
def test_every_card_ends_in_agreement_with_the_store_or_in_doubt(answers, random):
    commit, asked = run("abc", answers, random.choice)

    def went_well(*ask):
        return ask in asked and answers.get(ask, Answer.OK) is Answer.OK

    assert commit.succeeded == went_well(None, Step.WRITE)
    assert ((None, Step.WRITE) in asked) == all(went_well(card, Step.APPLY) for card in "abc")
    for card in "abc":
        applied = (card, Step.APPLY) in asked
        assert applied == all(went_well(other, Step.CHECK) for other in "abc")
        if commit.succeeded or not applied:
            assert (card, Step.UNDO) not in asked and card not in commit.in_doubt
        else:
            assert went_well(card, Step.UNDO) != (card in commit.in_doubt)
