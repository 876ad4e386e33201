"""The offline check of files, by the parsers that the master and the cards use."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.errors import RpcError, SetupError
from backplane.terminal import one_line
from cardcage.client.output import print_json
from cardcage.commands.options import Json

if TYPE_CHECKING:
    from backplane.yang.schema.nodes import Schema
    from backplane.yang.schema.region import Region

app = typer.Typer()


def _toml(file: Path) -> str:
    import ssl

    from backplane.files import read_toml
    from backplane.yang.compiler.modules import compile_schema
    from backplane.yang.schema.revisions import require_valid
    from cardcage.client.rule_files import RuleFile
    from master.datastore.given_models import given_models
    from master.settings import Settings
    from master.transport.tls import load_named
    from master.web.service import tls_context

    if read_toml(file).keys() & {"rule", "rules", "parameter", "parameters"}:
        rules = RuleFile(file)
        rules.edit(None)
        return rules.summary()
    settings = Settings.read(file)
    require_valid(compile_schema(given_models(settings)))
    for section in (settings.opflex, settings.cops, settings.etcd):
        if section and section.tls:
            section.tls.context(server=section is not settings.etcd)
    tls_context(settings.http)
    load_named(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), settings.tls)
    return "a master's settings"


def _yang(file: Path, directories: Sequence[Path], slow: list[str]) -> str:
    from backplane.yang.compiler.modules import compile_schema
    from backplane.yang.schema.revisions import require_valid
    from backplane.yang.schema.sources import find_models
    from backplane.yang.validation.costs import scanning

    schema = compile_schema(find_models([file], directories))
    require_valid(schema)
    slow.extend(scanning(schema))
    return "a YANG module"


def _check_not_the_masters(module: str, verb: str, region: Region, schema: Schema) -> None:
    """RESTCONF's models get only a warning, since a master without RESTCONF leaves them to cards."""
    from backplane.opflex.modelled import POLICY
    from master.datastore.given_models import OF_RESTCONF, own_names
    from master.settings import Settings

    top, claim = region.nodes(schema)[0], f"module {module} {verb} {region}"
    if top.module in OF_RESTCONF:
        print(one_line(f"cardcage: {claim}, which a master that serves RESTCONF refuses"), file=sys.stderr)
    elif top.module in own_names(Settings()) and (verb, top.member) != ("owns", POLICY):
        raise SetupError(f"{claim}, which is the master's own")


def _modules(file: Path, others: Sequence[str]) -> str:
    from tempfile import TemporaryDirectory

    from backplane.yang.schema.revisions import require_valid
    from subagent import CardInfo
    from subagent.modules.loading import load_modules
    from subagent.modules.module_set import bind

    with TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):  # what it prints is not our JSON
        card = CardInfo("lc1", {"slot": "1"}, Path(scratch))
        modules = load_modules(str(file), card)
        bound = bind([*(module for other in others for module in load_modules(other, card)), *modules])
    require_valid(bound.schema)
    described = []
    for module in modules:
        shared = {"follows": bound.follows[module], "reports": bound.reports[module]}
        for verb, regions in {"owns": bound.regions[module], **shared}.items():
            for region in regions:
                _check_not_the_masters(module.name, verb, region, bound.schema)
        told = "; ".join(f"{verb} {', '.join(map(str, some))}" for verb, some in shared.items() if some)
        described.append(f"the module {module.name}" + (f" ({told})" if told else ""))
    return ", ".join(described)


def _described(file: Path, directories: Sequence[Path], others: Sequence[str], slow: list[str]) -> str:
    """Adds to `slow` the constraints that no index helps."""
    match file.suffix.lower():
        case ".toml":
            return _toml(file)
        case ".yang":
            return _yang(file, directories, slow)
        case ".py":
            return _modules(file, others)
    raise SetupError(f"{file} is not .toml, .yang or .py; to try an edit, use `cardcage edit --dry-run`")


@app.command()
def check(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Settings or rules (.toml), .yang or .py.")
    ],
    yang_dir: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="Where the imports of a .yang file are.")
    ] = None,
    load: Annotated[
        list[str] | None, typer.Option(metavar="NAME|FILE.py", help="A module that the card also runs.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check files without a master. A module's file is run, but its handlers are not."""
    results = []
    for file in files:
        slow: list[str] = []
        try:
            ok, message = True, f"{file}: ok, {_described(file, yang_dir or [], load or [], slow)}"
        except (SetupError, RpcError) as error:
            ok, message = False, str(error) if str(file) in str(error) else f"{file}: {error}"
        results.append({"file": str(file), "ok": ok, "message": message} | ({"slow": slow} if slow else {}))
        if not as_json:
            print(one_line(message), file=sys.stdout if ok else sys.stderr)
            for line in slow:
                print(one_line(f"{file}: slow, {line}"))
    if as_json:
        print_json(results)
    if not all(result["ok"] for result in results):
        raise typer.Exit(1)
