"""`endpoints.json`, which tells clients where a running chassis is."""

from __future__ import annotations

import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from backplane.addresses import join_address, reachable
from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.files import read_text, write_atomically

if TYPE_CHECKING:
    from master.server import Serving
    from master.settings import Settings

Endpoints = dict[str, Any]


def describe(directory: Directory, settings: Settings, server: Serving, pid: int) -> Endpoints:
    from master.access.accounts import ADMIN

    netconf = {
        "host": reachable(settings.host),
        "port": server.port,
        "user": ADMIN,
        "key": str(directory.admin_key),
    }
    cops = settings.cops and {
        "host": reachable(settings.cops.host),
        "port": server.cops_port,
        "client-type": settings.cops.client_type,
    }
    return {
        "netconf": netconf,
        "cards": {"socket": str(directory.socket)},
        "opflex": {
            "host": reachable(settings.opflex.host),
            "port": server.opflex_port,
            "domain": settings.domain,
        },
        **({"cops": cops} if cops else {}),
        "http": {"host": reachable(settings.http.host), "port": server.http_port}
        | ({"tls": True} if settings.http.tls else {}),
        **_over_tls(directory, settings, server),
        "masters": [{"name": settings.name, "port": server.port, "pid": pid}]
        + [{"name": m.name, "port": m.port, "pid": m.pid} for m in server.role.others],
        "pids": {"master": pid},
    }


def _over_tls(directory: Directory, settings: Settings, server: Serving) -> Endpoints:
    if not settings.uses_tls:
        return {}
    named, admin = settings.tls, directory.admin_tls
    trusted = Path(named.ca or named.certificate) if named.certificate else directory.authority.certificate
    files = {"ca": str(trusted.absolute()), "cert": str(admin.certificate), "key": str(admin.key)}
    return {"tls": files} | {
        name: {"host": reachable(settings.tls_listeners[name].host or settings.host), "port": port}
        for name, port in server.tls_ports.items()
    }


def is_of(file: Path, name: str) -> bool:
    """Whether the master of that name wrote it, or no one did."""
    try:
        return bool(read(file)["masters"][0]["name"] == name)
    except (SetupError, LookupError):
        return True


def write(file: Path, endpoints: Endpoints, only_if: Callable[[], bool] | None = None) -> None:
    write_atomically(file, json.dumps(endpoints, indent=2).encode() + b"\n", withdrawn=True, only_if=only_if)


def read(file: Path) -> Endpoints:
    if not file.exists():
        raise SetupError(
            f"no chassis is running in {file.parent}; start one with `cardcage lab`, or give --dir"
        )
    try:
        endpoints: Endpoints = json.loads(read_text(file))
        _ = [endpoints["netconf"][name] for name in ("host", "port", "user", "key")]
    except (ValueError, KeyError, TypeError):
        raise SetupError(f"{file} is damaged; restart the master to write it again") from None
    return endpoints


def page_url(directory: Directory, endpoints: Endpoints) -> str:
    """The token is in the fragment, which a browser sends to no one."""
    from master.web.token import page_token

    http = endpoints["http"]
    scheme = "https" if http.get("tls") else "http"
    return f"{scheme}://{join_address(http['host'], http['port'])}/#token={page_token(directory)}"


def _curl(endpoints: Endpoints) -> str:
    if not (restconf := endpoints.get("restconf")):
        return ""
    ca, cert, key = (shlex.quote(endpoints["tls"][name]) for name in ("ca", "cert", "key"))
    data = f"https://{join_address(restconf['host'], restconf['port'])}/restconf/data"
    return f"""
RESTCONF is on port {restconf["port"]}:

  curl --cacert {ca} --cert {cert} --key {key} \\
      {shlex.quote(f"{data}/cardcage-chassis:cardcage/status")}
"""


def how_to_connect(directory: Directory, endpoints: Endpoints, program: Path) -> str:
    host, port, user, key = (endpoints["netconf"][name] for name in ("host", "port", "user", "key"))
    cardcage = f"{shlex.quote(str(program))} --dir {shlex.quote(str(directory.root))}"
    opflex = endpoints["opflex"]["port"]
    console = program.with_name("netconf-console2")
    command = shlex.quote(str(console))
    if not console.exists():
        command = f"# after `pip install {console.name} six`:\n  {console.name}"
    return f"""NETCONF is on {host} port {port}, and OpFlex on port {opflex}. From another terminal:

  {cardcage} status
  {cardcage} get --state

  {command} --host {host} --port {port} -u {user} \\
      --privKeyFile {shlex.quote(key)} --ssh-config /dev/null --get-config

  from ncclient import manager
  chassis = manager.connect(host="{host}", port={port}, username="{user}",
      key_filename={json.dumps(key)}, hostkey_verify=False)
{_curl(endpoints)}
The live page is at {page_url(directory, endpoints)}

Ctrl-C stops it."""
