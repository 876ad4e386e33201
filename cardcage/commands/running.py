"""The commands that run a chassis: lab and master."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from backplane.directory import Directory
from backplane.logs import start_logging
from backplane.memory import collector_paused, leave_out
from cardcage.commands.options import Dir

app = typer.Typer()


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds <= 3600:
        raise typer.BadParameter("it must be above 0 and at most 3600")
    return seconds


Host = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Where to listen. The default is loopback.")
]
Port = Annotated[
    int | None, typer.Option(min=0, max=65535, help="NETCONF's port: 8300, or 0 for a free one.")
]
Domain = Annotated[str | None, typer.Option(metavar="NAME", help="The chassis's domain: cardcage.")]
Timeout = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", callback=_positive, help="How long a card may take over a step: 5."),
]


@app.command()
def lab(
    cards: Annotated[int, typer.Option(min=0, max=256, help="How many cards.")] = 4,
    ports: Annotated[int, typer.Option(min=0, max=100_000, help="Ports on each card, when it is new.")] = 48,
    masters: Annotated[int, typer.Option(min=1, max=8, help="How many masters; several share an etcd.")] = 1,
    host: Host = None,
    port: Port = None,
    domain: Domain = None,
    card_timeout: Timeout = None,
    directory: Dir = None,
) -> None:
    """Run a master and simulated cards, each its own process."""
    from cardcage.lab.supervisor import ChildFailed, Lab
    from cardcage.processes import run_until_stopped

    start_logging("lab", logging.WARNING)
    given = {"host": host, "domain": domain, "card-timeout": card_timeout}
    options = [f"--{name}={value}" for name, value in given.items() if value is not None]
    try:
        run_until_stopped(Lab(Directory.find(directory), cards, ports, masters, port, options).run())
    except ChildFailed:
        raise typer.Exit(1) from None


@app.command()
def master(
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings, in TOML.")] = None,
    module: Annotated[
        list[str] | None, typer.Option(metavar="NAME|FILE", help="A YANG module to serve.")
    ] = None,
    yang_dir: Annotated[
        list[str] | None, typer.Option(metavar="DIR", help="Where to look for modules.")
    ] = None,
    yang_library: Annotated[
        str | None, typer.Option(metavar="FILE", help="Serve the modules that this YANG library lists.")
    ] = None,
    host: Host = None,
    port: Port = None,
    domain: Domain = None,
    card_timeout: Timeout = None,
    directory: Dir = None,
    name: Annotated[str | None, typer.Option(help="Its name among redundant masters: m1.")] = None,
    etcd: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Keep the store in this etcd.")
    ] = None,
    cops: Annotated[bool, typer.Option("--cops", help="Serve COPS-PR too.")] = False,
    restconf: Annotated[bool, typer.Option("--restconf", help="Serve RESTCONF too.")] = False,
    gnmi: Annotated[bool, typer.Option("--gnmi", help="Serve gNMI too.")] = False,
    netconf_tls: Annotated[bool, typer.Option("--netconf-tls", help="Serve NETCONF over TLS too.")] = False,
    call_home: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Dial a client: ssh://HOST:PORT or tls://HOST:PORT."),
    ] = None,
    for_lab: Annotated[Path | None, typer.Option("--endpoints", hidden=True)] = None,
) -> None:
    """Run a master, for cards to join."""
    # Over SSH a master moves no files, and its keys have neither passphrases nor certificates.
    leave_out("asyncssh.sftp", "asyncssh.scp", optional=["bcrypt", "asyncssh.crypto.x509"])
    with collector_paused():  # imports make much that lasts, and little garbage
        from backplane.background import Background
        from backplane.files import withdraw, write_when_there_is_room
        from cardcage import endpoints, processes
        from master.server import serving
        from master.settings import Settings

    start_logging(name or "master", logging.WARNING if for_lab else logging.INFO)
    chassis = Directory.find(directory)
    settings = Settings.read(config) if config else Settings()
    settings = settings.with_etcd(etcd).calling_home(call_home)
    settings = settings.overridden(
        name=name,
        host=host,
        port=port,
        domain=domain,
        card_timeout=card_timeout,
        cops={} if cops and not settings.cops else None,
        restconf={} if restconf and not settings.restconf else None,
        gnmi={} if gnmi and not settings.gnmi else None,
        netconf_tls={} if netconf_tls and not settings.netconf_tls else None,
        modules=[*settings.modules, *(module or [])],
        yang_dirs=[*settings.yang_dirs, *(yang_dir or [])],
        yang_library=yang_library,
    )

    async def serve() -> None:
        async with serving(chassis, settings) as server:
            file = for_lab or chassis.endpoints

            def is_ours() -> bool:
                """Masters that share a directory leave the file to the active one."""
                return server.role.is_active or endpoints.is_of(file, settings.name)

            def publish() -> None:
                if is_ours():  # and again, since a successor may write its own meanwhile
                    endpoints.write(file, endpoints.describe(chassis, settings, server, os.getpid()), is_ours)

            def publish_when_there_is_room() -> None:
                later.cancel()
                write_when_there_is_room(publish, later)

            later = Background()
            if for_lab:  # the lab would wait for it in vain
                publish()
            else:
                publish_when_there_is_room()
            server.role.on_change.append(publish_when_there_is_room)
            try:
                if not for_lab:
                    found = endpoints.describe(chassis, settings, server, os.getpid())
                    with suppress(OSError):  # its output may go to the disk that is full
                        print(endpoints.how_to_connect(chassis, found, processes.program()), flush=True)
                raise await server.failure
            finally:
                server.role.on_change.remove(publish_when_there_is_room)
                later.cancel()
                if endpoints.is_of(file, settings.name):
                    if for_lab:
                        file.unlink(missing_ok=True)
                    else:
                        withdraw(file)

    processes.run_until_stopped(serve())
