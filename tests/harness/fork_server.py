"""A process that has imported the product, and forks it in place of `python -m cardcage`.

Each fork is a process of its own in all but its ancestry and the seed of `hash`. To save time, it hashes
passwords cheaply, and frees nothing as it exits. The server is this file run as a script, so no fork has
anything else of the tests in it.
"""

import asyncio
import atexit
import ctypes
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from tempfile import TemporaryFile
from types import SimpleNamespace

# With what they import. The product imports each only where it needs it.
MODULES = """
    backplane.netconf.ssh_stream backplane.yang.compiler.modules
    cardcage.cli cardcage.client.certificates cardcage.client.documents cardcage.client.edit_files
    cardcage.client.modelled.changes cardcage.client.modelled.draft cardcage.client.modelled.table
    cardcage.client.policy_files cardcage.client.rule_files cardcage.client.session cardcage.client.ssh
    cardcage.lab.etcd cardcage.lab.supervisor
    master.cops.service master.gnmi.service master.redundancy.cluster master.redundancy.moving
    master.restconf.service master.server master.web.routes
    subagent.modules.loading subagent.modules.module_set subagent.proxy.regions subagent.proxy.shelf
    subagent.transport.enrolment subagent.transport.ssh_client
    elementpath.regex encodings.idna httpcore ncclient.devices.default ncclient.transport.ssh
    prometheus_client regex sortedcontainers tomllib
""".split()  # noqa: SIM905


def _read_at_start_up(environment):
    prefixes = ("PYTHON", "LANG", "LC_", "LD_", "TZ")
    return {name: value for name, value in environment.items() if name.startswith(prefixes)}


class ForkServer:
    """It starts when first needed, and ends, with all its forks, when this process does."""

    def __init__(self, environment):
        self._environment = environment
        self._requests, self._theirs = socket.socketpair()
        self._process = None

    def suits(self, environment):
        return _read_at_start_up(environment) == _read_at_start_up(self._environment)

    def start(self, arguments, environment, cwd, streams, namespace=None, kind=None):
        request = {"arguments": arguments, "environment": environment, "cwd": str(cwd), "netns": namespace}
        return (kind or Fork)(self, arguments, self.ask(request, streams))

    def fork_from_here(self):
        """Like `os.fork`. The child is to be the server, in place of a fresh process."""
        if pid := os.fork():
            self._process = SimpleNamespace(wait=lambda: os.waitpid(pid, 0))
        else:
            os.dup2(self._theirs.fileno(), 0)
            self._requests.close()
        self._theirs.close()
        return pid

    def run(self, arguments, environment, cwd, timeout, input=None):
        with ExitStack() as stack:
            stdin, stdout, stderr = streams = [stack.enter_context(TemporaryFile("w+")) for _ in range(3)]
            stdin.write(input or "")
            stdin.seek(0)
            fork = self.start(arguments, environment, cwd, streams)
            try:
                fork.wait(timeout)
            finally:
                fork.kill()
                fork.wait()
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(arguments, fork.returncode, stdout.read(), stderr.read())

    def ask(self, request, streams=()):
        """Each request has its own socket, so that neither threads nor a time-out can mix answers up."""
        if not self._process:
            command = [sys.executable, "-P", __file__]
            self._process = subprocess.Popen(command, env=self._environment, stdin=self._theirs)
            self._theirs.close()
        ours, theirs = socket.socketpair()
        with ours, ours.makefile("rb") as answers:
            with theirs:
                socket.send_fds(self._requests, [b"."], [file.fileno() for file in (theirs, *streams)])
            ours.sendall(json.dumps(request).encode() + b"\n")
            answer = answers.readline()
        assert answer, "the fork server has ended"
        return json.loads(answer)

    def close(self):
        self._requests.close()
        self._theirs.close()
        if self._process:
            self._process.wait()


class Fork:
    """Like `subprocess.Popen`. It is reaped only by `poll`, so a signal cannot reach a reused pid."""

    def __init__(self, server, arguments, pid):
        self._server = server
        self.args, self.pid, self.returncode = arguments, pid, None

    def poll(self):
        if self.returncode is None:
            self.returncode = self._server.ask({"poll": self.pid})
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            with open(os.pidfd_open(self.pid), "rb", buffering=0) as ending:
                watch = select.poll()
                watch.register(ending, select.POLLIN)
                if not watch.poll(timeout and 1000 * timeout):
                    raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _LabChild(Fork):
    """Like `asyncio.subprocess.Process`."""

    def __init__(self, server, arguments, pid):
        super().__init__(server, arguments, pid)
        loop, descriptor = asyncio.get_running_loop(), os.pidfd_open(pid)
        self._ended = asyncio.Event()

        def reap():
            loop.remove_reader(descriptor)
            os.close(descriptor)
            self.poll()
            self._ended.set()

        loop.add_reader(descriptor, reap)

    async def wait(self):
        await self._ended.wait()
        return self.returncode


def _fork_the_labs_children():
    """They come from a server of the lab's own, which dies with the lab as they die with it."""
    from cardcage import processes

    lab, server = os.getpid(), ForkServer(os.environ)
    if not (parent := server.fork_from_here()):
        processes.die_with(lab)
        _become(*_serve())
    atexit.register(server.close)

    async def spawn(*arguments):
        with open(os.devnull) as nothing:
            arguments, streams = ["--child-of", str(parent), *arguments], (nothing, sys.stdout, sys.stderr)
            return server.start(arguments, dict(os.environ), os.getcwd(), streams, kind=_LabChild)

    processes.spawn = spawn


def _parse_the_masters_models():
    """Each fork's first compile takes these, as it takes what was parsed to find a model's imports."""
    from backplane.yang.compiler.modules import compile_schema
    from backplane.yang.schema import sources
    from master.datastore.given_models import OWN, SUBSCRIBING

    models = sources.find_models([*OWN, *SUBSCRIBING])
    compile_schema(models)  # which leaves their patterns translated
    for model in models.values():
        sources._unused[model.text, model.file] = sources.parse(model.text, model.file)


def _read_annotations(struct):
    """msgspec does that once for each class, when it first decodes one."""
    from msgspec.msgpack import Decoder

    for kind in struct.__subclasses__():
        with suppress(TypeError, NameError):  # it is never decoded
            Decoder(kind)
        _read_annotations(kind)


def _warm_up():
    gc.disable()
    for name in MODULES:
        importlib.import_module(name)
    from typer.main import get_command

    from cardcage.cli import app

    program = get_command(app)
    program.make_context("cardcage", ["--dir", ".", "status"])  # typer imports more as it parses
    dict(program.commands)  # each is built when it is first asked for
    _parse_the_masters_models()
    importlib.import_module("master.access.accounts")._SCRYPT = (16, 1, 1)
    _read_annotations(importlib.import_module("msgspec").Struct)
    gc.collect()
    gc.freeze()  # or each fork's collector would touch, and so copy, every page
    gc.enable()
    assert len(sys._current_frames()) == 1, "an import started a thread, which a fork would lose"


def _serve():
    """Returns only in a fork, with what that is to be."""
    statuses = {}
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # after Ctrl-C the tests still clean up
    with socket.socket(fileno=os.dup(0)) as requests:
        while descriptors := socket.recv_fds(requests, 1, 4)[1]:
            asker, *streams = descriptors
            with socket.socket(fileno=asker) as connection, connection.makefile("rb") as lines:
                try:
                    request = json.loads(lines.readline())
                    if pid := request.get("poll"):
                        if statuses[pid] is None and (ended := os.waitpid(pid, os.WNOHANG))[0]:
                            statuses[pid] = os.waitstatus_to_exitcode(ended[1])
                        answer = statuses[pid]
                    else:
                        if not (answer := os.fork()):
                            signal.signal(signal.SIGINT, on_interrupt)
                            return request, streams
                        statuses[answer] = None
                    connection.sendall(json.dumps(answer).encode() + b"\n")
                except (ConnectionError, json.JSONDecodeError):
                    pass  # the test was interrupted as it asked
            for stream in streams:
                os.close(stream)
    for pid, status in statuses.items():
        if status is None:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    os._exit(0)


def _become(request, streams):
    """`random` needs nothing here: it seeds itself anew in every fork."""
    for number, (name, stream) in enumerate(zip(("stdin", "stdout", "stderr"), streams, strict=True)):
        os.dup2(stream, number)
        os.close(stream)
        old = getattr(sys, name)
        new = open(number, old.mode, encoding=old.encoding, errors=old.errors, newline="\n", closefd=False)  # noqa: SIM115
        new.reconfigure(line_buffering=name == "stderr" or old.write_through)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)
    if request["netns"]:
        with open(f"/run/netns/{request['netns']}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                sys.exit(f"cannot enter {namespace.name}: {os.strerror(ctypes.get_errno())}")
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.argv[1:] = request["arguments"]
    sys.path.insert(0, os.getcwd())
    if request["arguments"][:1] == ["lab"]:
        _fork_the_labs_children()
    try:
        runpy.run_module("cardcage", run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        _exit(ending.code)


def _exit(code):
    """As Python does, but without freeing each object, which would copy every page that the fork shares."""
    if not isinstance(code, int | None):
        print(code, file=sys.stderr)
        code = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code or 0)


if __name__ == "__main__":
    _warm_up()
    _become(*_serve())
