"""The product as a user installs it. Its dependencies come from this environment, so no network is needed."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.harness import REPOSITORY, wait_for


def pip(*arguments):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments), *offline], check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_lab_runs_when_installed_outside_the_checkout(chassis, tmp_path, source):
    if source == "wheel":
        pip("wheel", REPOSITORY, "--wheel-dir", tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (REPOSITORY / ".git").exists():
        requirement = f"git+{REPOSITORY.as_uri()}"
    else:
        pytest.skip("it needs git and a clone")
    pip("install", requirement, "--target", tmp_path / "site", "--no-compile")
    # Without `site`, the editable install's link to the checkout is not followed.
    environment = chassis.environment | {
        "PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    }
    command = [sys.executable, "-S", tmp_path / "site/bin/cardcage", "lab", "--port", "0", "--cards", "1"]
    with subprocess.Popen(command, env=environment, cwd=tmp_path) as lab:
        try:
            wait_for(lambda: (chassis.directory / "endpoints.json").exists() or lab.poll() is not None)
            assert len(chassis.connect().get("/interfaces")[0]) == 48
        finally:
            lab.terminate()
