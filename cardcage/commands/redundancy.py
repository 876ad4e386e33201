"""The commands about redundant masters: switchover, and moving or mending a store."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.directory import Directory
from backplane.terminal import one_line
from cardcage.commands.options import Dir, connect

if TYPE_CHECKING:
    from master.settings import EtcdSettings

app = typer.Typer()
stores = typer.Typer(
    help="Move a stopped chassis's store, or go on after damage or a loss.", no_args_is_help=True
)

Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A master's settings, with [etcd].")]
Urls = Annotated[
    list[str] | None, typer.Option("--etcd", metavar="URL", help="A member of the etcd cluster.")
]


def _cluster(config: Path | None, urls: list[str] | None) -> EtcdSettings:
    from master.settings import Settings

    settings = (Settings.read(config) if config else Settings()).with_etcd(urls)
    if settings.etcd is None:
        raise typer.BadParameter("give --etcd URL, or --config with settings that have [etcd]")
    return settings.etcd


@app.command()
def switchover(
    name: Annotated[str | None, typer.Argument(metavar="[MASTER]", help="Else the first standby.")] = None,
    directory: Dir = None,
) -> None:
    """Make a standby the active master."""
    from backplane.yang.encoding.xml_text import element

    with connect(directory) as client:
        done = client.output("cardcage-chassis", "switchover", element("name", name) if name else "")
    print(one_line(f"{done['active']} is the active master."))


@stores.command()
def to_etcd(
    config: Config = None,
    urls: Urls = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite what etcd holds.")] = False,
    directory: Dir = None,
) -> None:
    """Move the directory's SQLite store into etcd."""
    from master.redundancy import moving

    kept = moving.to_etcd(Directory.find(directory).store, _cluster(config, urls), replace)
    print(f"The store is in etcd. The SQLite files are kept in {kept}.")


@stores.command()
def from_etcd(config: Config = None, urls: Urls = None, directory: Dir = None) -> None:
    """Make the directory's SQLite store from etcd, which keeps its copy."""
    from master.redundancy import moving

    chassis, cluster = Directory.find(directory), _cluster(config, urls)
    chassis.create()
    kept = moving.from_etcd(chassis.store, cluster)
    print(
        f"The store is in {chassis.store}." + (f" The one that was there is kept in {kept}." if kept else "")
    )


@stores.command()
def accept_loss(directory: Dir = None) -> None:
    """Go on with what a damaged store still holds."""
    from backplane.storage import backup

    store = Directory.find(directory).store
    loss, kept = backup.accept_loss(store)
    print(one_line(f"{store} is sound again: {loss}. The damaged files are kept in {kept}."))
    print("Once the master runs, `cardcage history` shows the last commit that is left.")


@stores.command()
def accept(directory: Dir = None) -> None:
    """Roll the cards back to the running master's store, though they have seen a newer one."""
    with connect(directory) as client:
        client.output("cardcage-chassis", "accept-store", "")
    print("The store is accepted. The cards that had seen a newer one are being resynced.")
