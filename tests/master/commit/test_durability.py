import itertools
import resource
import sqlite3
import threading
from contextlib import closing, suppress

import pytest

from backplane.directory import Directory
from tests.harness import Refusal, wait_for
from tests.harness.cued_card import agreed_speeds, edit_request, ports, start_cards, stored_speeds


@pytest.fixture(scope="module")
def cards(shared_chassis):
    shared_chassis.master()
    return start_cards(shared_chassis, "a", "b")


def restart(chassis):
    chassis.kill("master")
    chassis.master()
    return chassis.connect()


@pytest.mark.parametrize("commits", [5, 23])
def test_killing_the_master_loses_no_acknowledged_commit_and_halves_none(shared_chassis, cards, commits):
    groups = [("a/1", "b/1", "unowned/1"), ("a/2", "b/2"), ("unowned/2", "unowned/3")]
    acknowledged = dict.fromkeys(groups, 0)

    def write(operator, group):
        with suppress(EOFError, OSError):
            for speed in itertools.count(1):
                operator.edit(ports(dict.fromkeys(group, speed)))
                acknowledged[group] = speed

    agreed_speeds(shared_chassis.connect(), *cards)
    writers = [threading.Thread(target=write, args=(shared_chassis.connect(), group)) for group in groups]
    for writer in writers:
        writer.start()
    wait_for(lambda: min(acknowledged.values()) >= commits)
    operator = restart(shared_chassis)
    for writer in writers:
        writer.join()
    stored = agreed_speeds(operator, *cards)
    for group, speed in acknowledged.items():
        assert {stored[name] for name in group} in ({speed}, {speed + 1})


def test_what_cards_applied_for_a_master_that_died_before_writing_is_taken_back(shared_chassis, cards):
    a, b = cards
    operator = shared_chassis.connect()
    before = agreed_speeds(operator, a, b)
    a.cue("apply", "hang")
    operator.ask(edit_request(ports({"a/lost": 1, "b/lost": 1})))
    wait_for(lambda: "a/lost" in a.speeds and "b/lost" in b.speeds)
    a.await_cue("apply")
    operator = restart(shared_chassis)
    a.recover()
    assert agreed_speeds(operator, a, b) == before


def test_a_reconnect_with_nothing_changed_calls_no_handler(shared_chassis, cards):
    agreed_speeds(shared_chassis.connect(), *cards)
    calls = [card.calls for card in cards]
    agreed_speeds(restart(shared_chassis), *cards)
    assert [card.calls for card in cards] == calls


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_fails_the_commit_and_undoes_it_until_there_is_room(shared_chassis, cards):
    operator, master = shared_chassis.connect(), shared_chassis.processes["master"].pid
    before = agreed_speeds(operator, *cards)
    limits = resource.prlimit(master, resource.RLIMIT_FSIZE)
    resource.prlimit(master, resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        for _ in range(2):
            with pytest.raises(Refusal, match="resource-denied: cannot write the store"):
                operator.edit(ports({"a/failed": 1, "b/failed": 1}))
            assert [card.calls[-1][0] for card in cards] == ["undo", "undo"]
            assert agreed_speeds(operator, *cards) == before
    finally:
        resource.prlimit(master, resource.RLIMIT_FSIZE, limits)
    operator.edit(ports({"a/room": 1}))
    assert agreed_speeds(restart(shared_chassis), *cards) == before | {"a/room": 1}


def test_a_second_master_is_refused_and_disturbs_nothing(shared_chassis, cards):
    endpoints = shared_chassis.endpoints
    second = shared_chassis.run("master", "--port", 0)
    assert second.returncode == 1
    assert "already running" in second.stderr and "Traceback" not in second.stderr
    assert shared_chassis.endpoints == endpoints
    assert shared_chassis.sub_agent().session_id


def test_the_store_opens_whole_with_every_card_absent(chassis):
    chassis.master()
    [card] = start_cards(chassis, "a")
    chassis.connect().edit(ports({"a/2": 2}))
    card.pull()
    operator = restart(chassis)
    assert stored_speeds(operator) == {"a/1": 1, "a/2": 2}
    with pytest.raises(Refusal, match="absent"):
        operator.edit(ports({"a/2": 3}))


def test_a_master_refuses_a_newer_store_and_leaves_it_as_it_is(chassis):
    directory = Directory.find(chassis.directory)
    directory.create()
    with closing(sqlite3.connect(directory.store)) as db:
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE future (x); PRAGMA user_version=99")
    before = directory.store.read_bytes()
    result = chassis.run("master", "--port", 0)
    assert result.returncode == 1
    assert "has format 99" in result.stderr and "Traceback" not in result.stderr
    assert directory.store.read_bytes() == before
