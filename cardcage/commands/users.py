"""The commands about operators."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.errors import RpcError, SetupError, quoted
from cardcage.client import roles
from cardcage.client.output import print_json, print_table
from cardcage.client.roles import Role
from cardcage.commands.options import Dir, Json, ask_password, connect, file_or_input, valid_name

if TYPE_CHECKING:
    from cardcage.client.session import Client

app = typer.Typer(help="Let operators in, or out.", no_args_is_help=True)

UserName = Annotated[str, typer.Argument(metavar="NAME", callback=valid_name)]


def _public_keys(file: Path) -> list[str]:
    """One on each line, as in `authorized_keys`, or each in a block of its own."""
    from backplane.files import read_text
    from backplane.netconf.ssh_stream import asyncssh

    text = read_text(file).strip().encode("ascii", "replace").decode()  # asyncssh takes no other comments
    if "PRIVATE KEY" in text:
        raise SetupError(f"{file} is a private key; give its .pub file")
    pieces = re.split(r"(?m)^(?=-+ ?BEGIN )" if text.startswith("-") else "\n", text)
    keys = [key for piece in pieces if (key := piece.strip()) and not key.startswith("#")]
    for key in keys or [""]:
        try:
            asyncssh.import_public_key(key)
        except ValueError:
            raise SetupError(f"{file}: {quoted(key, 30)} is not an SSH public key") from None
    return keys


def _pem(file: Path) -> str:
    from backplane.files import read_text

    text = read_text(file)
    if "PRIVATE KEY" in text:
        raise SetupError(f"{file} holds a private key, which must stay here; give a file without it")
    return text


def _warn_if_no_account(client: "Client", name: str) -> None:
    """Not an error: a role may be given before the credentials are."""
    with suppress(RpcError):  # the caller may not list the accounts, or the master is too old to
        if all(user["name"] != name for user in client.output("cardcage-chassis", "get-users")["user"]):
            print(
                f"cardcage: {name} has no account, so only the role is set;"
                " to make one, give --key, --password or --certificate",
                file=sys.stderr,
            )


@app.command()
def add(
    context: typer.Context,
    name: UserName,
    key: Annotated[
        list[Path] | None, typer.Option(metavar="FILE.pub", help="SSH public keys; - is standard input.")
    ] = None,
    password: Annotated[
        bool, typer.Option("--password", help="Ask for one, or read it from standard input.")
    ] = False,
    certificate: Annotated[
        list[Path] | None, typer.Option(metavar="FILE.pem", help="A certificate from another authority.")
    ] = None,
    role: Annotated[Role | None, typer.Option(help="What they may do. A new user may only read.")] = None,
    directory: Dir = None,
) -> None:
    """Create an operator, or replace their keys, password, certificates or role."""

    if not key and not password and not certificate and not role:
        raise typer.BadParameter("give --key, --password, --certificate or --role")
    if name == "admin" and role not in (None, Role.ADMIN):
        raise typer.BadParameter("admin is the recovery user, whom no role restricts")
    keys = [one for file in key or [] for one in _public_keys(file_or_input(context, file))]
    given = [("name", name), *(("public-key", one) for one in dict.fromkeys(keys))]
    given += [("certificate", _pem(file)) for file in certificate or []]
    if password:
        if not (chosen := ask_password("Password", twice=True)):
            raise SetupError("the password is empty")
        given.append(("password", chosen))
    with connect(directory) as client:
        roles.assign(client, name, role)  # first, so that they never have more rights than were meant
        if key or password or certificate:
            client.rpc("set-user", given)
        else:
            _warn_if_no_account(client, name)


@app.command()
def certificate(
    name: UserName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")] = Path(),
    request: Annotated[
        Path | None, typer.Option(metavar="FILE.csr", help="Sign this request, and make no key.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long it is valid.")] = 365,
    keep: Annotated[
        bool, typer.Option("--keep", help="Let their earlier certificates go on working.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Issue a certificate for RESTCONF, gNMI and NETCONF over TLS. A new user may only read."""
    from backplane.files import write_atomically
    from cardcage.client.certificates import expiry, key_and_request

    key, asked = (b"", _pem(request)) if request else key_and_request(name)
    key_file, file, ca_file = (out / f"{name}{end}" for end in (".key", ".pem", "-ca.pem"))
    # Known before the earlier certificates are given up.
    if there := [one for one in (file, ca_file, *[key_file] * bool(key)) if os.path.lexists(one)]:
        raise SetupError(f"{there[0]} exists; move it away, or give another --out")
    if not (out.is_dir() and os.access(out, os.W_OK)):
        raise SetupError(f"{out} is not a directory that you can write to")
    with connect(directory) as client:
        roles.assign(client, name, None)
        given = {"name": name, "request": asked, "days": days, "keep-earlier": str(keep).lower()}
        reply = client.rpc("issue-certificate", given.items())
    issued = reply.findtext("{*}certificate", "")
    if key:
        write_atomically(key_file, key)
    write_atomically(file, issued.encode())
    write_atomically(ca_file, reply.findtext("{*}authority", "").encode())
    print(f"{file} is valid until {expiry(issued)}." + f" Its key is {key_file}." * bool(key))
    print(f"{ca_file} is the chassis's authority.")


@app.command("list")
def list_(as_json: Json = False, directory: Dir = None) -> None:
    """Show the operators, their roles and groups, and what they log in with."""
    with connect(directory) as client:
        found, nacm = client.output("cardcage-chassis", "get-users")["user"], roles.read_nacm(client)
    users = [
        {
            "name": user["name"],
            "roles": ["admin"] if user["name"] == "admin" else roles.groups_of(nacm, user["name"]),
            "keys": user.get("key", []),
            "password": user["password"],
            "certificates": user.get("certificate", []),
        }
        for user in found
    ]
    if as_json:
        return print_json(users)
    rows = (
        (
            user["name"],
            " ".join(user["roles"]) or "none",
            len(user["keys"]),
            "yes" if user["password"] else "no",
            len(user["certificates"]),
        )
        for user in users
    )
    print_table(("USER", "ROLE", "KEYS", "PASSWORD", "CERTIFICATES"), rows)


@app.command()
def remove(name: UserName, directory: Dir = None) -> None:
    """Remove an operator, and end their sessions."""

    with connect(directory) as client:
        client.rpc("remove-user", [("name", name)])
        roles.assign(client, name, Role.NONE)
