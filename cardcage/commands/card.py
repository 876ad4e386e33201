"""The command that runs a card: with modules, as a proxy, or as a PEP."""

import getpass
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.addresses import split_address
from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.logs import printing_to_log, start_logging
from cardcage.commands.options import Dir, host_and_port, valid_name

if TYPE_CHECKING:
    from backplane.opflex.messages import Role
    from backplane.tls import Tls
    from lfb.sm import Controller
    from meta_policy import PepSettings
    from subagent.proxy.server import ServerLogin
    from subagent.settings import ForcesSettings
    from subagent.transport.enrolment import Enrolment

app = typer.Typer()

_NETCONF_PORT = 830  # of a server that a proxy mounts (RFC 6242)


def _log_level(context: typer.Context) -> int:
    """The lab's children speak only of trouble."""
    return logging.WARNING if context.find_root().params.get("child_of") else logging.INFO


def _attribute(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise typer.BadParameter(f"{text!r} is not NAME=VALUE", param_hint="--attribute")
    return name, value


def _tls(files: tuple[str, str, str] | None) -> "Tls | None":
    from backplane.tls import Tls

    if not files:
        return None
    tls = Tls(*files)
    tls.context(server=False)  # so that a bad file is refused now, and not at each attempt to connect
    return tls


def _enrolment(file: Path, card: str) -> "Enrolment":
    from subagent.transport.enrolment import Enrolment

    enrolment = Enrolment.read(file)
    if enrolment.name != card:
        raise SetupError(f"{file} is for the card {enrolment.name}, not {card}")
    return enrolment


def _component(text: str) -> "tuple[Role, tuple[str, int]]":
    from backplane.opflex.messages import DEFAULT_PORT, SERVICES

    roles = {role.name.lower(): role for role in SERVICES}
    name, _, given = text.partition("=")
    if name not in roles or (address := split_address(given, DEFAULT_PORT)) is None:
        raise typer.BadParameter(
            f"{text!r} is not ROLE=HOST:PORT, with one of {', '.join(roles)}", param_hint="--opflex"
        )
    return roles[name], address


def _forces_ce(text: str, settings: "ForcesSettings") -> "Controller":
    from lfb.forces.address import DEFAULT_PORT, address_of
    from lfb.sm import Controller

    address = host_and_port(text, DEFAULT_PORT, "--forces-ce")
    if objection := settings.objection(address[0]):
        raise typer.BadParameter(objection, param_hint="--forces-ce")
    return Controller(address_of(*address))


def _pep_settings(
    name: str,
    pdps: list[str],
    client_type: int,
    key: str | None,
    tls: tuple[str, str, str] | None,
    plain: bool,
) -> "PepSettings":
    from backplane.tls import Tls
    from meta_policy import Key, PepSettings
    from meta_policy.cops.wire import DEFAULT_PORT

    addresses = [host_and_port(text, DEFAULT_PORT, "--pdp") for text in pdps]
    key_id, _, file = (key or "").partition(":")
    if key is not None and not (file and key_id.isdecimal() and len(key_id) <= 10 and int(key_id) < 2**32):
        raise typer.BadParameter("it is not ID:FILE", param_hint="--pdp-key")
    secret = Key.read(int(key_id), Path(file)) if key else None
    return PepSettings(name, addresses, client_type, secret, Tls(*tls) if tls else None, plain)


def _server_login(text: str, key: Path | None, host_key: Path | None) -> "ServerLogin":
    from subagent.proxy.server import ServerLogin

    user, _, given = text.rpartition("@")
    if (address := split_address(given, _NETCONF_PORT)) is None:
        raise typer.BadParameter(f"{text!r} is not [USER@]HOST:PORT", param_hint="--proxy")
    if key is None or host_key is None:
        raise typer.BadParameter("it needs --proxy-key and --proxy-host-key", param_hint="--proxy")
    return ServerLogin.read(user or getpass.getuser(), *address, key, host_key)


@app.command()
def card(
    context: typer.Context,
    name: Annotated[str, typer.Option(callback=valid_name, help="The card's name in the chassis.")],
    load: Annotated[list[str] | None, typer.Option(metavar="NAME|FILE.py", help="A module to run.")] = None,
    masters: Annotated[
        list[str] | None,
        typer.Option(
            "--master", metavar="ADDRESS", help="A socket's path or HOST:PORT. Several are tried in turn."
        ),
    ] = None,
    module_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Modules that a controller may load.")
    ] = None,
    enrolment: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="The file from `cardcage enrol`.")
    ] = None,
    attribute: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A fact about the card.")
    ] = None,
    max_rules: Annotated[
        int, typer.Option(min=0, max=1_000_000, help="How many rules it has room for.")
    ] = 16384,
    opflex: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HOST:PORT", help="A repository, registry or observer other than the master."
        ),
    ] = None,
    opflex_tls: Annotated[
        tuple[str, str, str] | None, typer.Option(metavar="CERT KEY CA", help="PEM files for OpFlex.")
    ] = None,
    opflex_plain: Annotated[
        bool, typer.Option("--opflex-plain", help="Allow plain TCP away from loopback.")
    ] = False,
    opflex_prr: Annotated[
        int, typer.Option(metavar="SECONDS", min=1, max=86400, help="The length of a lease.")
    ] = 60,
    domain: Annotated[
        str | None, typer.Option(metavar="NAME", help="The OpFlex domain; else the master's.")
    ] = None,
    pdp: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST:PORT", help="Obey a COPS-PR PDP, and no master. Several are tried in turn."
        ),
    ] = None,
    pdp_client_type: Annotated[int, typer.Option(min=1, max=65535, help="The COPS client-type.")] = 32768,
    pdp_key: Annotated[
        str | None, typer.Option(metavar="ID:FILE", help="A key for COPS's Integrity.")
    ] = None,
    pdp_tls: Annotated[
        tuple[str, str, str] | None, typer.Option(metavar="CERT KEY CA", help="PEM files for COPS.")
    ] = None,
    pdp_plain: Annotated[
        bool, typer.Option("--pdp-plain", help="Allow COPS on plain TCP away from loopback.")
    ] = False,
    forces_ce: Annotated[
        list[str] | None, typer.Option(metavar="HOST:PORT", help="A ForCES CE, preferred to any master.")
    ] = None,
    forces_tls: Annotated[
        tuple[str, str, str] | None, typer.Option(metavar="CERT KEY CA", help="PEM files for ForCES.")
    ] = None,
    forces_plain: Annotated[
        bool, typer.Option("--forces-plain", help="Allow ForCES on plain TCP away from loopback.")
    ] = False,
    forces_fe_id: Annotated[
        int, typer.Option(metavar="ID", min=0, max=0x3FFFFFFF, help="Its FE id; with 0 the CE assigns one.")
    ] = 0,
    proxy: Annotated[
        str | None, typer.Option(metavar="[USER@]HOST:PORT", help="A NETCONF server to mount.")
    ] = None,
    proxy_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The key to log in to it with.")
    ] = None,
    proxy_host_key: Annotated[Path | None, typer.Option(metavar="FILE.pub", help="Its host key.")] = None,
    owns: Annotated[
        list[str] | None,
        typer.Option(metavar="XPATH", help="What to mount; else all that it has configured."),
    ] = None,
    mount: Annotated[
        bool, typer.Option("--mount", help="Mount its whole tree, with its models, as a shelf.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Run a card. It keeps its hardware as it is while the master is away."""
    from backplane.netconf.managed import RuleLimits
    from cardcage.processes import run_until_stopped
    from subagent import CardInfo
    from subagent.card import Card
    from subagent.modules.loading import load_at_start
    from subagent.settings import CardSettings, ElementSettings, ForcesSettings
    from subagent.transport.dialling import Login, controller_at

    attributes = dict(map(_attribute, attribute or []))
    if proxy is None and (proxy_key or proxy_host_key or owns):
        raise typer.BadParameter("--proxy-key, --proxy-host-key and --owns need --proxy")
    if mount and (proxy is None or owns):
        raise typer.BadParameter("it needs --proxy, and takes no --owns", param_hint="--mount")
    if proxy is not None and (
        load or module_dir or attribute or opflex or opflex_tls or opflex_plain or domain
    ):
        raise typer.BadParameter("a proxy has no modules, attributes or OpFlex", param_hint="--proxy")
    if not pdp and (pdp_key or pdp_tls or pdp_plain):
        raise typer.BadParameter("--pdp-key, --pdp-tls and --pdp-plain need --pdp")
    if pdp and (masters or enrolment or module_dir or proxy or forces_ce or opflex or opflex_tls):
        raise typer.BadParameter("a PEP has no master, CE, proxy, OpFlex or --module-dir", param_hint="--pdp")
    if proxy is not None and forces_ce:
        raise typer.BadParameter("a proxy has no SM LFB for a CE to manage", param_hint="--forces-ce")

    pep = _pep_settings(name, pdp, pdp_client_type, pdp_key, pdp_tls, pdp_plain) if pdp else None
    forces = ForcesSettings(_tls(forces_tls), forces_plain, forces_fe_id)
    ces = dict.fromkeys(_forces_ce(text, forces) for text in forces_ce or [])
    server = None if proxy is None else _server_login(proxy, proxy_key, proxy_host_key)
    components = dict(map(_component, opflex or []))
    element = ElementSettings(components, domain, _tls(opflex_tls), opflex_plain, opflex_prr)
    start_logging(name, _log_level(context), is_card=True)
    chassis = Directory.find(directory)
    enrolments = [_enrolment(file, name) for file in dict.fromkeys(enrolment or [])]
    keys = [one.private_key for one in enrolments]
    addresses = masters or [one.master for one in enrolments] or [str(chassis.socket)]
    controllers = list(dict.fromkeys(controller_at(address, enrolments) for address in addresses))

    if server and mount:
        from subagent.proxy.shelf import ShelfProxy

        run_until_stopped(ShelfProxy(name, Login(name, lambda: keys), controllers, server).run())
        return
    if server:
        from subagent.proxy.regions import Proxy

        run_until_stopped(Proxy(Login(name, lambda: keys), controllers, server, owns or []).run())
        return
    settings = CardSettings(
        [*ces, *controllers], keys, module_dir, element, RuleLimits(max_rules), forces=forces
    )
    info = CardInfo(name, attributes, chassis.card(name))

    async def serve() -> None:
        modules = await load_at_start(load or [], info)
        if pep:
            from subagent.cops import CopsCard

            await CopsCard(info, modules).run(pep)
        else:
            await Card(info, modules, settings).run()

    with printing_to_log():
        run_until_stopped(serve())
