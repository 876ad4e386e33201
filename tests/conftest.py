import gc
import os
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import Chassis
from tests.harness.chassis import product_environment
from tests.harness.fork_server import ForkServer

NO_RECORDINGS = "CARDCAGE_PEER_DATA does not name the recordings of other implementations"
# These are about starting as a user does, so their processes are never forks.
REAL_STARTS = (
    "tests/test_examples.py",
    "tests/test_manual.py",
    "tests/cardcage/test_installation.py",
    "tests/cardcage/test_lab.py::test_no_process_outlives_the_lab",
)
# A long file that began last would leave the other workers idle.
SLOWEST = (
    "tests/campaign/",
    "tests/backplane/yang/validation/",
    "tests/simulation/",
    "tests/master/redundancy/",
    "tests/subagent/sm/",
    "tests/test_",
    "tests/cardcage/",
    "tests/master/",
    "tests/subagent/",
    "tests/released/",
    "tests/backplane/yang/compiler/",
)

sys.dont_write_bytecode = False  # or each worker would compile every test anew, in every run
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """One cache of compiled models for workers and runs, and none in the user's home.

    An entry's name covers the compiler's code, so none is stale. `--cache-clear` empties it.
    """
    if hasattr(config, "workerinput"):
        return
    if hasattr(config, "cache"):
        os.environ["XDG_CACHE_HOME"] = str(config.cache.mkdir("models"))
    else:
        cache = TemporaryDirectory(prefix="cardcage-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported and collected lasts for the whole run, so the garbage collector need not walk it.

    A master in this process would thaw it all, and so is kept from freezing and thawing.
    """
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.freeze = gc.unfreeze = lambda: None
        gc.set_threshold(20_000, 5, 5)
        gc.enable()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(start) for start in SLOWEST])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has all that a test can need but the recordings, so there any other skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CARDCAGE_NO_SKIPS") and NO_RECORDINGS not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def fork_server():
    """Importing the product costs more than most tests do. CARDCAGE_NO_FORKS pays it for every process."""
    with closing(ForkServer(product_environment())) as server:
        Chassis.fork_server = None if os.environ.get("CARDCAGE_NO_FORKS") else server
        yield
        Chassis.fork_server = None


def chassis_for(request, root):
    chassis = Chassis(root)
    if request.node.nodeid.startswith(REAL_STARTS):
        chassis.fork_server = None
    return chassis


@pytest.fixture
def chassis(request, tmp_path):
    with chassis_for(request, tmp_path) as chassis:
        yield chassis


@pytest.fixture(scope="module")
def shared_chassis(request, tmp_path_factory):
    """One for a whole file, for tests that leave it as they found it."""
    with chassis_for(request, tmp_path_factory.mktemp("shared")) as chassis:
        yield chassis


@pytest.fixture(scope="session")
def peer_data():
    if not os.environ.get("CARDCAGE_PEER_DATA"):
        pytest.skip(NO_RECORDINGS)
    return Path(os.environ["CARDCAGE_PEER_DATA"]).resolve()
