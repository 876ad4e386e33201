"""The commands that drive a card's SM LFB: module, controller and virtual."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backplane.errors import RpcError, no_such
from cardcage.client.output import print_json, print_table
from cardcage.commands.options import CardName, Dir, Json, connect, connect_locally, valid_name

if TYPE_CHECKING:
    from cardcage.client.session import Client

modules = typer.Typer(help="Load and unload a running card's modules.", no_args_is_help=True)
controllers = typer.Typer(help="Change which masters a card obeys.", no_args_is_help=True)
virtuals = typer.Typer(help="Make virtual cards of a card's ports.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", callback=valid_name)]
Address = Annotated[
    str, typer.Argument(metavar="ADDRESS", help="A master's socket or directory, or HOST:PORT.")
]


def _entry(client: Client, card: str, *, state: bool = False) -> dict[str, Any]:
    if found := _entries(client, f"<card><name>{card}</name></card>", state=state):
        return found[0]
    raise no_such("card", card, (one["name"] for one in _entries(client, "", state=False)))


def _entries(client: Client, selection: str, *, state: bool) -> list[dict[str, Any]]:
    from lfb.sm import MODULE, NAMESPACE

    found = client.values(MODULE, f'<sm xmlns="{NAMESPACE}">{selection}</sm>', state=state)
    return list(found.get("sm", {}).get("card", []))


def _edit(client: Client, card: str, content: str) -> None:
    from lfb.sm import NAMESPACE

    client.edit(f'<sm xmlns="{NAMESPACE}"><card><name>{card}</name>{content}</card></sm>')


def _row(table: str, operation: str, leaves: dict[str, object], *, first: bool = False) -> str:
    """A list gives a leaf-list its entries, and an empty value is left out."""
    from backplane.yang.encoding.xml_reader import YANG
    from backplane.yang.encoding.xml_text import element

    content = "".join(
        element(name, one)
        for name, value in leaves.items()
        for one in (value if isinstance(value, list) else [value])
        if one
    )
    place = f' xmlns:y="{YANG}" y:insert="first"' if first else ""
    return f'<{table} operation="{operation}"{place}>{content}</{table}>'


def _require(entry: dict[str, Any], table: str, key: str, value: str, what: str) -> None:
    present = [row[key] for row in entry.get(table, [])]
    if value not in present:
        raise no_such(f"{what} on {entry['name']} called", value, present)


@modules.command("list")
def list_modules(card: CardName, as_json: Json = False, directory: Dir = None) -> None:
    """Show what a card has loaded, and what it could load."""
    with connect(directory) as client:
        entry = _entry(client, card, state=True)
    loaded = {row["name"]: row for row in entry.get("lfb-load", [])}
    loadable = [one["name"] for one in entry.get("status", {}).get("loadable", [])]
    rows = [
        {
            "name": name,
            "loaded": name in loaded,
            "version": loaded[name].get("version", "1.0") if name in loaded else "",
            "parameters": loaded.get(name, {}).get("parameters", ""),
        }
        for name in dict.fromkeys([*loaded, *loadable])
    ]
    if as_json:
        return print_json(rows)
    print_table(
        ("MODULE", "STATE", "VERSION", "PARAMETERS"),
        ((r["name"], "loaded" if r["loaded"] else "available", r["version"], r["parameters"]) for r in rows),
    )


@modules.command()
def load(
    card: CardName,
    name: Name,
    version: Annotated[
        str | None, typer.Option(help="1.0 unless given. Another one replaces the one loaded.")
    ] = None,
    parameter: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE")] = None,
    directory: Dir = None,
) -> None:
    """Load a module that is installed on the card, or in its module directory."""
    with connect(directory) as client:
        loaded = [row["name"] for row in _entry(client, card).get("lfb-load", [])]
        row: dict[str, object] = {"name": name, "version": version, "parameters": " ".join(parameter or [])}
        _edit(client, card, _row("lfb-load", "merge" if name in loaded else "create", row))


@modules.command()
def unload(card: CardName, name: Name, directory: Dir = None) -> None:
    """Unload a module. It is refused while configuration or another module depends on it."""
    with connect(directory) as client:
        _require(_entry(client, card), "lfb-load", "name", name, "module")
        _edit(client, card, _row("lfb-load", "delete", {"name": name}))


def _address(text: str) -> str:
    from backplane.addresses import join_address, split_address
    from backplane.directory import Directory
    from backplane.netconf.names import DEFAULT_PORT
    from lfb.forces.address import address_of, ce_address

    if ce := ce_address(text):
        return address_of(*ce)
    if Path(text).is_dir():
        return str(Directory.find(Path(text)).socket)
    if "/" in text or text.endswith(".sock"):
        return str(Path(text.removeprefix("unix:")).resolve())
    return join_address(*found) if (found := split_address(text, DEFAULT_PORT)) else text


@controllers.command("list")
def list_controllers(card: CardName, as_json: Json = False, directory: Dir = None) -> None:
    """Show a card's controllers, the preferred one first."""
    with connect(directory) as client:
        try:
            rows = _entry(client, card, state=True).get("controller", [])
        except RpcError:  # only the primary can ask the card
            rows = _entry(client, card).get("controller", [])
    if as_json:
        return print_json(rows)
    table = []
    for row in rows:
        counts = (row.get("statistics", {}).get(name, "") for name in ("recv-packets", "txmit-packets"))
        table.append((row["address"], row.get("status", ""), *counts, row.get("problem", "")))
    print_table(("CONTROLLER", "STATUS", "RECEIVED", "SENT", "PROBLEM"), table)


@controllers.command()
def add(
    card: CardName,
    address: Address,
    host_key: Annotated[Path | None, typer.Option(metavar="FILE.pub", help="That master's host key.")] = None,
    its_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="That master's directory: enrol the card there.")
    ] = None,
    hot: Annotated[
        bool, typer.Option("--hot", help="Keep the card connected to all its controllers.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Give a card another controller, as its last choice."""
    from backplane.files import read_text

    key = read_text(host_key).strip() if host_key else ""
    with connect(directory) as client:
        entry = _entry(client, card, state=bool(its_dir))
        if its_dir:
            with connect_locally(its_dir) as other:
                given = [("name", card), ("public-key", entry["status"]["public-key"])]
                key = other.rpc("enrol-card", given).findtext("{*}host-key", "")
        _edit(client, card, _row("controller", "merge", {"address": _address(address), "host-key": key}))
        if hot:
            _edit(client, card, "<failover><mode>hot-standby</mode></failover>")


@controllers.command()
def remove(card: CardName, address: Address, directory: Dir = None) -> None:
    """Take a controller from a card. The last one cannot be removed."""
    with connect(directory) as client:
        _require(_entry(client, card), "controller", "address", _address(address), "controller")
        _edit(client, card, _row("controller", "delete", {"address": _address(address)}))


@controllers.command()
def prefer(card: CardName, address: Address, directory: Dir = None) -> None:
    """Make a controller the card's first choice. It takes over as soon as the card reaches it."""
    with connect(directory) as client:
        entry, preferred = _entry(client, card), _address(address)
        _require(entry, "controller", "address", preferred, "controller")
        primary = []
        if entry["controller"][0]["address"] == preferred:
            # After a failover it is first but not primary, and only a move to the front tells the card.
            rows = _entry(client, card, state=True)["controller"]
            primary = [row["address"] for row in rows[1:] if row.get("status") == "is-master"]
        for moved in (*primary, preferred):
            _edit(client, card, _row("controller", "merge", {"address": moved}, first=True))


@virtuals.command("set")
def set_virtual(
    card: CardName,
    name: Name,
    ports: Annotated[list[str] | None, typer.Argument(metavar="[PORT]...")] = None,
    directory: Dir = None,
) -> None:
    """Create a virtual card inside CARD, or give one other ports."""
    with connect(directory) as client:
        _entry(client, card)
        _edit(client, card, _row("virtual-card", "replace", {"name": name, "port": ports or []}))


@virtuals.command("remove")
def remove_virtual(card: CardName, name: Name, directory: Dir = None) -> None:
    """Delete a virtual card. Its ports go back to CARD as they are."""
    with connect(directory) as client:
        _require(_entry(client, card), "virtual-card", "name", name, "virtual card")
        _edit(client, card, _row("virtual-card", "delete", {"name": name}))
