"""The commands that drive a card's SM LFB: module, controller and virtual."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backplane.errors import no_such
from cardcage.commands.options import CardName, Dir, Json, connect, connect_locally, valid_name
from cardcage.output import print_json, print_table

if TYPE_CHECKING:
    from cardcage.client import Client

modules = typer.Typer(help="Load and unload a running card's modules.", no_args_is_help=True)
controllers = typer.Typer(help="Change which masters a card obeys.", no_args_is_help=True)
virtuals = typer.Typer(help="Make virtual cards of a card's ports.", no_args_is_help=True)

ModuleName = Annotated[str, typer.Argument(metavar="NAME", callback=valid_name)]
Address = Annotated[
    str, typer.Argument(metavar="ADDRESS", help="A master's socket or directory, or HOST:PORT.")
]


def _entry(client: Client, card: str, state: bool = False) -> dict[str, Any]:
    from lfb.sm import MODULE, NAMESPACE

    def cards(selection: str, state: bool) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = (
            client.values(MODULE, f'<sm xmlns="{NAMESPACE}">{selection}</sm>', state)
            .get("sm", {})
            .get("card", [])
        )
        return found

    if found := cards(f"<card><name>{card}</name></card>", state):
        return found[0]
    raise no_such("card", card, (one["name"] for one in cards("", False)))


def _edit(
    client: Client, card: str, row: str, operation: str, leaves: dict[str, object], more: str = ""
) -> None:
    from backplane.yang.xml_text import element
    from lfb.sm import NAMESPACE

    listed = (
        (name, one)
        for name, value in leaves.items()
        for one in (value if isinstance(value, list) else [value])
    )
    inner = "".join(element(name, value) for name, value in listed if value)
    entry = f'<card><name>{card}</name><{row} operation="{operation}"{more}>{inner}</{row}></card>'
    client.edit(f'<sm xmlns="{NAMESPACE}">{entry}</sm>')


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
    rows = [
        {"name": name, "loaded": name in loaded}
        | {
            "version": loaded[name].get("version", "1.0") if name in loaded else "",
            "parameters": loaded.get(name, {}).get("parameters", ""),
        }
        for name in dict.fromkeys(
            [*loaded, *(one["name"] for one in entry.get("status", {}).get("loadable", []))]
        )
    ]
    table = [
        (r["name"], "loaded" if r["loaded"] else "available", r["version"], r["parameters"]) for r in rows
    ]
    print_json(rows) if as_json else print_table(("MODULE", "STATE", "VERSION", "PARAMETERS"), table)


@modules.command()
def load(
    card: CardName,
    name: ModuleName,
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
        _edit(client, card, "lfb-load", "merge" if name in loaded else "create", row)


@modules.command()
def unload(card: CardName, name: ModuleName, directory: Dir = None) -> None:
    """Unload a module. It is refused while configuration or another module depends on it."""
    with connect(directory) as client:
        _require(_entry(client, card), "lfb-load", "name", name, "module")
        _edit(client, card, "lfb-load", "delete", {"name": name})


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
    from backplane.errors import RpcError

    with connect(directory) as client:
        try:
            rows = _entry(client, card, state=True).get("controller", [])
        except RpcError:  # only the primary can ask the card
            rows = _entry(client, card).get("controller", [])
    counts = [
        [row.get("statistics", {}).get(f"{way}-packets", "") for way in ("recv", "txmit")] for row in rows
    ]
    table = [
        (r["address"], r.get("status", ""), *c, r.get("problem", ""))
        for r, c in zip(rows, counts, strict=True)
    ]
    print_json(rows) if as_json else print_table(
        ("CONTROLLER", "STATUS", "RECEIVED", "SENT", "PROBLEM"), table
    )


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
    from backplane.netconf.names import CHASSIS
    from lfb.sm import NAMESPACE

    key = read_text(host_key).strip() if host_key else ""
    with connect(directory) as client:
        entry = _entry(client, card, state=bool(its_dir))
        if its_dir:
            with connect_locally(its_dir) as other:
                given: list[tuple[str, object]] = [
                    ("name", card),
                    ("public-key", entry["status"]["public-key"]),
                ]
                key = other.rpc(CHASSIS, "enrol-card", given).findtext("{*}host-key", "")
        _edit(client, card, "controller", "merge", {"address": _address(address), "host-key": key})
        if hot:
            mode = f"<card><name>{card}</name><failover><mode>hot-standby</mode></failover></card>"
            client.edit(f'<sm xmlns="{NAMESPACE}">{mode}</sm>')


@controllers.command()
def remove(card: CardName, address: Address, directory: Dir = None) -> None:
    """Take a controller from a card. The last one cannot be removed."""
    with connect(directory) as client:
        _require(_entry(client, card), "controller", "address", _address(address), "controller")
        _edit(client, card, "controller", "delete", {"address": _address(address)})


@controllers.command()
def prefer(card: CardName, address: Address, directory: Dir = None) -> None:
    """Make a controller the card's first choice. It takes over as soon as the card reaches it."""
    from backplane.yang.xml_reader import YANG

    with connect(directory) as client:
        entry, moves = _entry(client, card), [_address(address)]
        _require(entry, "controller", "address", moves[0], "controller")
        if entry["controller"][0]["address"] == moves[0]:
            # After a failover it is first but not primary, and only a move to the front tells the card.
            rows = _entry(client, card, state=True)["controller"]
            moves[:0] = [row["address"] for row in rows[1:] if row.get("status") == "is-master"]
        for one in moves:
            _edit(
                client, card, "controller", "merge", {"address": one}, f' xmlns:y="{YANG}" y:insert="first"'
            )


@virtuals.command("set")
def set_virtual(
    card: CardName,
    name: ModuleName,
    ports: Annotated[list[str] | None, typer.Argument(metavar="[PORT]...")] = None,
    directory: Dir = None,
) -> None:
    """Create a virtual card inside CARD, or give one other ports."""
    with connect(directory) as client:
        _entry(client, card)
        _edit(client, card, "virtual-card", "replace", {"name": name, "port": ports or []})


@virtuals.command("remove")
def remove_virtual(card: CardName, name: ModuleName, directory: Dir = None) -> None:
    """Delete a virtual card. Its ports go back to CARD as they are."""
    with connect(directory) as client:
        _require(_entry(client, card), "virtual-card", "name", name, "virtual card")
        _edit(client, card, "virtual-card", "delete", {"name": name})
