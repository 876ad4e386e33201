import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import Chassis

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has everything that a test can need, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CARDCAGE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def chassis(tmp_path):
    with Chassis(tmp_path) as chassis:
        yield chassis


@pytest.fixture(scope="module")
def shared_chassis(tmp_path_factory):
    """One for a whole file, for tests that leave it as they found it."""
    with Chassis(tmp_path_factory.mktemp("shared")) as chassis:
        yield chassis


@pytest.fixture(scope="session")
def peer_data():
    if not os.environ.get("CARDCAGE_PEER_DATA"):
        pytest.skip("CARDCAGE_PEER_DATA does not name the recordings of other implementations")
    return Path(os.environ["CARDCAGE_PEER_DATA"]).resolve()
