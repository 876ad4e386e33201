"""Debian's netconfd, behind an sshd of its own on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from backplane.netconf.ssh_stream import asyncssh
from tests.harness.chassis import wait_for

TOOLS = [
    shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    for name in ("netconfd", "sshd", "netconf-subsystem")
]


class Netconfd(NamedTuple):
    port: int
    user: str
    key: Path
    host_key: Path


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running_netconfd(*options):
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)  # its privilege separation directory
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, for the socket
        with socket.create_server(("127.0.0.1", 0)) as spare:
            port, user = spare.getsockname()[1], getpass.getuser()
        for name in ("host", "user"):
            key = asyncssh.generate_private_key("ssh-ed25519")
            key.write_private_key(home / name)
            key.write_public_key(home / f"{name}.pub")
            (home / name).chmod(0o600)
        (home / "startup-cfg-txid.txt").write_text("0\n")
        log = stack.enter_context((home / "log").open("wb"))

        def start(*command):
            process = subprocess.Popen(
                command, cwd=home, env={"HOME": str(home)}, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
            stack.callback(process.wait)
            stack.callback(process.kill)

        own = ("--no-startup", f"--port={port}", f"--superuser={user}", f"--ncxserver-sockname={home}/s")
        start(TOOLS[0], *options, *own)
        settings = {
            "ListenAddress": f"127.0.0.1:{port}",
            "HostKey": home / "host",
            "AuthorizedKeysFile": home / "user.pub",
            "AuthenticationMethods": "publickey",
            "PidFile": "none",
            "StrictModes": "no",
            "SetEnv": f"HOME={home}",  # or each login runs the user's own shell files
            "Subsystem": f"netconf {TOOLS[2]} --ncxserver-sockname={port}@{home}/s",
        }
        (home / "sshd.conf").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
        start(TOOLS[1], "-D", "-e", "-f", home / "sshd.conf")
        wait_for(lambda: (home / "s").exists() and _listening(port), "netconfd")
        yield Netconfd(port, user, home / "user", home / "host.pub")
