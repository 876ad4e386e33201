from contextlib import closing

import pytest

from backplane.storage.inspection import log_of
from backplane.storage.journal import NotWritten, SqliteJournal

# A small batch is one statement, and a large one a transaction.
each_size = pytest.mark.parametrize("count", [1, 3, 64, 65])


@pytest.fixture
def journal(tmp_path):
    with closing(SqliteJournal(tmp_path / "store.db")) as journal:
        journal.append([b"first"])
        yield journal


@each_size
def test_a_batch_is_there_for_the_next_process_in_its_order(tmp_path, count):
    records = [b"%d" % n for n in range(count)]
    with closing(SqliteJournal(tmp_path / "store.db")) as journal:
        journal.append(records)
    with closing(SqliteJournal(tmp_path / "store.db")) as journal:
        assert journal.read() == records


@each_size
def test_a_batch_whose_last_record_finds_no_room_leaves_nothing(journal, count):
    journal._db.execute("PRAGMA max_page_count=16")
    with pytest.raises(NotWritten, match="full"):
        journal.append([b"small"] * (count - 1) + [bytes(1 << 20)])
    journal.append([b"next"])
    assert journal.read() == [b"first", b"next"]


def test_a_large_record_is_stored_whole_or_not_at_all(journal):
    large = bytes(range(256)) * (9 << 12)
    journal._db.execute("PRAGMA max_page_count=3000")
    journal.append([b"small", large])
    with pytest.raises(NotWritten, match="full"):
        journal.append([b"lost", large])
    journal.append([b"next"])
    assert journal.read() == [b"first", b"small", large, b"next"]


def test_small_writes_do_not_keep_the_log_growing(journal):
    for _ in range(300):
        journal.append([b"small"])
    assert log_of(journal.file).stat().st_size < 600_000


def test_each_write_is_synced_before_it_returns(journal):
    assert journal._db.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
