import pytest
from hypothesis import given
from hypothesis import strategies as st

from master.commit.protocol import Answer, Ask, Commit, Step


def run(cards, answers, choose=lambda asks: asks[0], check_only=False, ahead=False):
    """The finished commit, and all that it asked. Whatever `answers` does not name goes well."""
    commit = Commit(cards, check_only, ahead)
    waiting = commit.start()
    asked = list(waiting)
    while commit.succeeded is None:
        waiting.remove(ask := choose(waiting))
        due = commit.answered(ask.participant, answers.get((ask.participant, ask.step), Answer.OK))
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
