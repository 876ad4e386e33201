import pytest


@pytest.fixture(scope="module")
def master(request, shared_chassis):
    """A master with no cards, serving the test file's `MODEL`."""
    (shared_chassis.root / "m.yang").write_text(request.module.MODEL)
    shared_chassis.master("--module", "m.yang")
    return shared_chassis


@pytest.fixture(scope="module")
def session(master):
    return master.connect()
