"""A chassis directory, and the processes that a test starts in it."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from tests.harness.opflex_wire import OpflexWire
from tests.harness.restconf import Restconf
from tests.harness.wire import BASE_1_1, PATIENCE, SUB_AGENT, Wire

REPOSITORY = Path(__file__).parents[2]
# For a master whose cards load modules. A load compiles YANG, which takes seconds on a busy machine.
PATIENT = ("--card-timeout", 30)


def wait_for(condition, what="a condition", seconds=PATIENCE):
    """The first true value of `condition()`. Asking costs processor time, so a long wait asks less often."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, f"gave up waiting for {what}"
        time.sleep(min(max(0.02, waited / 5), 0.1))
    return result


def product_environment():
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every process compiles the product anew
    return environment


class Chassis:
    fork_server = None  # only the tests set one: the benchmarks measure processes started as a user's are

    def __init__(self, root):
        self.root = Path(root)
        self.directory = self.root / "chassis"
        self.environment = product_environment() | {"CARDCAGE_DIR": str(self.directory)}
        self.environment.setdefault("XDG_CACHE_HOME", str(self.root / "cache"))
        self.processes = {}
        self._started = []
        self._wires = []
        self._observer = None

    def _can_fork(self, options):
        return self.fork_server and not options and self.fork_server.suits(self.environment)

    def start(self, name, *arguments, prefix=(), namespace=None, **options):
        """`cardcage ARGUMENTS` in the background, with its output in `log(name)`.

        `namespace` names a network namespace for it to run in.
        """
        arguments = list(map(str, arguments))
        with open(os.devnull) as nothing, (self.root / f"{name}.log").open("ab") as log:
            if not prefix and self._can_fork(options):
                streams = nothing, log, log
                process = self.fork_server.start(arguments, self.environment, self.root, streams, namespace)
            else:
                if namespace:
                    prefix = ["ip", "netns", "exec", namespace, *prefix]
                command = [*prefix, sys.executable, "-m", "cardcage", *arguments]
                process = subprocess.Popen(
                    command,
                    env=self.environment,
                    cwd=self.root,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    **options,
                )
        self.processes[name] = process
        self._started.append(process)
        return process

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def run(self, *arguments, **options):
        """`cardcage ARGUMENTS` to its end."""
        arguments = list(map(str, arguments))
        if self._can_fork(options.keys() - {"input"}):
            return self.fork_server.run(arguments, self.environment, self.root, PATIENCE, **options)
        command = [sys.executable, "-m", "cardcage", *arguments]
        return subprocess.run(
            command,
            env=self.environment,
            cwd=self.root,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            **options,
        )

    def _serve(self, command, arguments, options):
        (self.directory / "endpoints.json").unlink(missing_ok=True)
        process = self.start(command, command, "--port", 0, *arguments, **options)
        wait_for(
            lambda: (self.directory / "endpoints.json").exists() or process.poll() is not None, command, 170
        )
        assert process.poll() is None, self.log(command)
        self._observer = None
        return process

    def master(self, *arguments, **options):
        return self._serve("master", arguments, options)

    def lab(self, *arguments, **options):
        return self._serve("lab", arguments, options)

    def card(self, name, *arguments, wait=True, **options):
        process = self.start(name, "card", "--name", name, *arguments, **options)
        if wait:
            wait_for(lambda: process.poll() is not None or self.state(name) == "in-sync", name)
            assert process.poll() is None, self.log(name)
        return process

    @property
    def endpoints(self):
        return json.loads((self.directory / "endpoints.json").read_text())

    def connect(self, *capabilities, greet=True, user=None, key=None, password=None):
        """An operator's session; the admin's unless `user` is given."""
        netconf = self.endpoints["netconf"]
        wire = Wire.ssh(
            netconf["host"],
            netconf["port"],
            user or netconf["user"],
            key if user else netconf["key"],
            password,
        )
        self._wires.append(wire)
        return wire.greet(*capabilities) if greet else wire

    def restconf(self, login=None):
        self._wires.append(Restconf(self.endpoints, login))
        return self._wires[-1]

    def sub_agent(self, *capabilities):
        """A plain sub-agent's session, which the test drives itself."""
        self._wires.append(Wire.unix(self.endpoints["cards"]["socket"]))
        return self._wires[-1].greet(BASE_1_1, SUB_AGENT, *capabilities)

    def element(self, name=None, **options):
        """An OpFlex connection; identified as draft-01's if it has a name."""
        opflex = self.endpoints["opflex"]
        self._wires.append(OpflexWire(opflex["host"], opflex["port"], **options))
        return self._wires[-1].identify(name, opflex["domain"]) if name else self._wires[-1]

    def status(self, card, leaf):
        self._observer = self._observer or self.connect()
        return self._observer.get(f"/cardcage/status/sub-agent[name='{card}']").findtext(f".//{{*}}{leaf}")

    def state(self, card):
        return self.status(card, "state")

    def await_state(self, card, state):
        wait_for(lambda: self.state(card) == state, f"{card} to be {state}")

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for wire in self._wires:
            wire.close()
        for process in self._started:
            process.terminate()
            process.send_signal(signal.SIGCONT)
        for process in self._started:
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
            process.wait()
