"""The commit protocol under seeded faults, and the checker under faults planted in the protocol."""

import asyncio

import pytest
from msgspec.structs import replace

from backplane.storage.store import Store
from backplane.yang.data.routing import Routing, Shares
from backplane.yang.validation.incremental import Footprint
from master.cards.agents import Card
from master.commit import draft
from master.commit.execution import Execution
from master.commit.participants import CardPart
from master.commit.protocol import Answer, Commit, Step
from master.redundancy import journal
from master.redundancy.etcd import created_at
from subagent.runtime.applier import Applier
from subagent.runtime.sources import ConfigSources
from tests.simulation import rack
from tests.simulation.checker import Checker
from tests.simulation.etcd import MemoryEtcd
from tests.simulation.loop import SeededLoop
from tests.simulation.world import simulate


def test_every_promise_holds_under_every_kind_of_fault():
    results = {seed: simulate(seed) for seed in range(24)}
    assert {seed: result.violations for seed, result in results.items() if result.violations} == {}
    assert sum(result.acknowledged for result in results.values()) > 50
    assert {what.partition(":")[0] for result in results.values() for _, what in result.trace} >= {
        *("delay", "message dropped", "link cut", "card crashed", "master crashed", "apply failed"),
        *("answer lost", "cut off from etcd", "lease ended early", "expired"),
        *("card crashed while applying", "saved copy lost"),
        *("apply in a later wave", "undo in a later wave", "follower dropped"),
    }


def test_a_seed_gives_the_same_run_each_time():
    first = [simulate(seed) for seed in range(2)]
    assert [simulate(seed) for seed in range(2)] == first
    assert first[0] != first[1]


def test_commits_with_one_card_are_applied_ahead(monkeypatch):
    answers, answered = [], Commit.answered

    def noting(self, participant, answer):
        answers.append(answer)
        return answered(self, participant, answer)

    monkeypatch.setattr(Commit, "answered", noting)
    assert any(simulate(seed) and Answer.APPLIED in answers for seed in range(10))


def acknowledge_before_the_write(patches):
    write = Store.write

    async def hasty(self, *arguments, **options):
        writing = asyncio.create_task(write(self, *arguments, **options))
        writing.add_done_callback(lambda task: task.cancelled() or task.exception())

    patches.setattr(Store, "write", hasty)


def tear_the_write(patches):
    write = Store.write

    async def torn(self, changes=(), *rest, **options):
        await write(self, changes[:1])
        await write(self, changes[1:], *rest, **options)

    patches.setattr(Store, "write", torn)


def skip_undo(patches):
    take = CardPart.take

    async def no_undo(self, step, *rest):
        return None if step is Step.UNDO else await take(self, step, *rest)

    patches.setattr(CardPart, "take", no_undo)


def skip_resync(patches):
    patches.setattr(Card, "mark_out_of_sync", lambda self, problem="": None)


def spare_every_stray(patches):
    patches.setattr(ConfigSources, "decides", lambda self, steps: False)


def note_the_footprint_after_the_apply(patches):
    apply = Applier.apply

    async def late(self, plan):
        await apply(self, replace(plan, added=b"", removed=plan.added + plan.removed))

    patches.setattr(Applier, "apply", late)


def drop_the_fence(patches):
    def unfenced(key, revision, *end):
        return created_at("absent", 0) if revision else created_at(key, 0, *end)

    patches.setattr(journal, "created_at", unfenced)


def drop_reservations(patches):
    patches.setattr(Footprint, "conflicts", lambda self, other: False)


def apply_in_one_wave(patches):
    patches.setattr(draft, "waves_of", lambda *_: {})


def undo_the_first_wave_first(patches):
    begin = Commit._begin

    def forwards(self, step, wave):
        if step is not Step.UNDO:
            return begin(self, step, wave)
        if self._step is not Step.UNDO:
            self._waves = {p: {wave - w for w in waves if w <= wave} for p, waves in self._waves.items()}
            self.failed_in = wave
        asks = begin(self, step, wave)
        return [replace(ask, wave=self.failed_in - self._wave) for ask in asks]

    patches.setattr(Commit, "_begin", forwards)


def leave_a_dropped_follower_unmarked(patches):
    failed = Execution._failed

    def forgetting(self, part, *rest):
        answer = failed(self, part, *rest)
        if part and part.is_dropped:
            part.is_dropped, answer = False, Answer.OK
        return answer

    def lossy(loop, kind, where, weight=1.0):
        """It shows only while a follower's link outlasts a lost message, which is otherwise too rare."""
        is_to_card = kind == "message dropped" and " to lc" in where and not where.endswith(rack.OWNER)
        return fault(loop, kind, where, weight * (5 if is_to_card else 1))

    fault = SeededLoop.fault
    patches.setattr(SeededLoop, "fault", lossy)
    patches.setattr(Execution, "_failed", forgetting)


def take_followers_for_owners(patches):
    route = Routing.route
    patches.setattr(Routing, "route", lambda *given: Shares(shares := route(*given).changes, set(shares)))


@pytest.mark.parametrize(
    ("plant", "promise", "likely"),
    [
        (acknowledge_before_the_write, "acknowledged commits are stored", 0),
        (tear_the_write, "no commit is partly stored", 1),
        (skip_undo, "cards equal their slices", 5),
        (skip_resync, "cards equal their slices", 5),
        (spare_every_stray, "cards equal their slices", 1),
        (note_the_footprint_after_the_apply, "cards equal their slices", 33),
        (drop_the_fence, "no write after its term", 3),
        (drop_reservations, "running is valid", 79),
        (apply_in_one_wave, "no reference dangles", 0),
        (undo_the_first_wave_first, "no reference dangles", 1),
        (leave_a_dropped_follower_unmarked, "cards equal their slices", 64),
        (take_followers_for_owners, "an absent follower fails no edit", 2),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, plant, promise, likely):
    """The `likely` seed is tried first, only to save time. A change to the product may make it miss."""
    plant(monkeypatch)
    assert any(promise in simulate(seed).violations for seed in (likely, *range(100)))


def test_two_writers_in_one_term_are_caught():
    loop = SeededLoop(0)
    checker = Checker(MemoryEtcd(loop))
    checker.wrote("m1", 5)
    assert "one writer in a term" not in checker.violations
    checker.wrote("m2", 5)
    assert "one writer in a term" in checker.violations
    loop.close()
