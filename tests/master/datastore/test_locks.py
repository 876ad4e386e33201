import pytest

from tests.harness import Refusal, wait_for

EDIT = '<top xmlns="urn:m">changed</top>'


@pytest.fixture(scope="module")
def master(shared_chassis):
    model = 'module m { namespace "urn:m"; prefix m; leaf top { type string; } }'
    (shared_chassis.root / "m.yang").write_text(model)
    shared_chassis.master("--module", "m.yang")
    return shared_chassis


@pytest.fixture(scope="module")
def other(master):
    return master.connect()


@pytest.fixture
def holder(master, other):
    holder = master.connect()
    yield holder
    attempt(other.rpc, kill(holder))
    other.rpc("<discard-changes/>")


def attempt(call, *arguments):
    """The refusal, if there is one."""
    try:
        call(*arguments)
    except Refusal as refusal:
        return refusal
    return None


def lock(datastore, operation="lock"):
    return f"<{operation}><target><{datastore}/></target></{operation}>"


def kill(client):
    return f"<kill-session><session-id>{client.session_id}</session-id></kill-session>"


@pytest.mark.parametrize("datastore", ["running", "candidate"])
def test_a_lock_keeps_out_writers_but_not_readers(holder, other, datastore):
    holder.rpc(lock(datastore))
    for client in (holder, other):
        denied = attempt(client.rpc, lock(datastore))
        assert (denied.tag, denied.info) == ("lock-denied", {"session-id": holder.session_id})
    assert attempt(other.edit, EDIT, datastore).tag == "in-use"
    assert attempt(other.rpc, "<commit/>").tag == "in-use"
    assert attempt(other.rpc, lock(datastore, "unlock")).tag == "lock-denied"
    assert len(other.get_config("/top", datastore)) == 0
    holder.rpc(lock(datastore, "unlock"))
    assert attempt(holder.rpc, lock(datastore, "unlock")).tag == "operation-failed"


def test_a_changed_candidate_cannot_be_locked(holder, other):
    other.edit(EDIT, "candidate")
    assert attempt(holder.rpc, lock("candidate")).tag == "lock-denied"


def test_unlocking_the_candidate_discards_its_changes(holder, other):
    holder.rpc(lock("candidate"))
    holder.edit(EDIT, "candidate")
    assert attempt(other.rpc, "<discard-changes/>").tag == "in-use"
    holder.rpc(lock("candidate", "unlock"))
    assert len(other.get_config("/top", "candidate")) == 0


@pytest.mark.parametrize("end", ["killed", "closed", "dropped", "dropped inside a message"])
def test_locks_and_candidate_changes_end_with_their_session(holder, other, end):
    holder.rpc(lock("running"))
    holder.rpc(lock("candidate"))
    holder.edit(EDIT, "candidate")
    if end == "killed":
        other.rpc(kill(holder))
        with pytest.raises(EOFError):
            holder.receive()
    elif end == "closed":
        holder.rpc("<close-session/>")
    else:
        holder.connection.sendall(b"" if end == "dropped" else b"\n#100\n<rpc")
        holder.close()
        wait_for(lambda: not attempt(other.rpc, lock("running")))
        other.rpc(lock("running", "unlock"))
    assert len(other.get_config("/top", "candidate")) == 0
    for datastore in ("running", "candidate"):
        other.rpc(lock(datastore))
        other.rpc(lock(datastore, "unlock"))


def test_a_session_cannot_kill_itself(other):
    assert attempt(other.rpc, kill(other)).tag == "invalid-value"
