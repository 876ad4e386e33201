"""What the history keeps and the metrics count, with a master in this process."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from master.commit import commits
from master.datastore import history
from subagent import Refused
from tests.harness import REPOSITORY


def changes_of(history, number):
    past = history.past(number)
    return past.changes(*past.around())


@pytest.fixture
def parts(monkeypatch):
    made = []
    monkeypatch.setattr(
        commits, "History", lambda *a, make=commits.History: (made.append(make(*a)), made[-1])[1]
    )
    monkeypatch.setattr(commits, "Metrics", lambda make=commits.Metrics: (made.append(make()), made[-1])[1])
    return made


def speed(value):
    return {"fans": {"fan": [{"id": 1, "speed": value}]}}


def test_the_history_keeps_to_its_bounds(parts, cardcage, monkeypatch):
    monkeypatch.setattr(history, "MAX_COMMITS", 3)
    cardcage.load(REPOSITORY / "examples/fans.py")
    kept = parts[0]
    for value in range(1, 6):
        cardcage.edit(speed(value))
    last = max(kept.entries)
    kept.reload()
    assert sorted(kept.entries) == [last - 2, last - 1, last]
    assert [(change.before, change.after) for change in changes_of(kept, last - 2)] == [("2", "3")]

    monkeypatch.setattr(history, "MAX_BYTES", len(kept.entries[last].inverse))
    cardcage.edit(speed(6))
    assert list(kept.entries) == [last + 1]
    cardcage.edit({"fans": {"fan": [{"id": n} for n in range(3, 30)]}})
    with pytest.raises(Exception, match=f"commit {last + 2} was too large"):
        changes_of(kept, last + 1)


def test_metrics_follow_commits_steps_and_cards(parts, cardcage):
    def read(name, **labels):
        families = text_string_to_metric_families(parts[1].exposition().decode())
        samples = [sample for family in families for sample in family.samples]
        return sum(s.value for s in samples if (s.name, s.labels) == (f"cardcage_{name}", labels))

    def counts():
        commits = [read("commit_seconds_count", outcome=outcome) for outcome in ("ok", "failed")]
        return commits + [read("commit_step_seconds_count", step=s, card="tray") for s in ("check", "apply")]

    assert read("sessions") == 1
    cardcage.load(REPOSITORY / "examples/fans.py", name="tray")
    before = counts()
    cardcage.edit(speed(1))
    with pytest.raises(Refused):
        cardcage.edit(speed(0))
    assert [now - was for now, was in zip(counts(), before, strict=True)] == [1, 1, 2, 1]
    assert (read("sessions"), read("card_state", card="tray", state="in-sync")) == (2, 1)
