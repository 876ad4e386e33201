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


@pytest.fixture
def owner(shared_chassis):
    """Makes plain sub-agents that the test plays, each with a path registered. They leave with the test."""
    agents = []

    def owner(path, *capabilities):
        agents.append(shared_chassis.sub_agent(*capabilities))
        agents[-1].rpc(f'<register-data><filter type="xpath">{path}</filter></register-data>')
        return agents[-1]

    yield owner
    for agent in agents:
        agent.rpc("<deregister-data/>")
        agent.close()
    assert not any(agent.unasked for agent in agents), "a sub-agent got a request that was not expected"
