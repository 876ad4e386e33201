"""What the cache of compiled models saves a restart and `get --json`.

With arguments it measures other models: `SETTINGS.toml EDIT.xml XPATH`, the last selecting one entry.
"""

import statistics
import sys
import time
from pathlib import Path

from benchmarks.measuring import Targets, medians, scratch_chassis

PARTS, TABLES, SETTINGS, RESTARTS = 40, 25, 8, 3
ENTRY = (
    '<part0 xmlns="urn:bench:part0"><table0><id>1</id><config><limit0>7</limit0></config></table0></part0>'
)


def write_models(directory):
    """About 35,000 nodes. As in OpenConfig, each grouping is used for configuration and again for state."""
    settings = "".join(
        f"""leaf limit{n} {{ type uint32 {{ range "0..1000"; }} must ". > 0 or not(../label{n})"; }}
        leaf label{n} {{ type string {{ length "1..32"; pattern "[a-z]{{1,{n + 1}}}"; }} }}\n"""
        for n in range(SETTINGS)
    )
    tables = "".join(
        f"""list table{n} {{ key id; leaf id {{ type uint32; }}
        container config {{ uses settings; }} container state {{ config false; uses settings; }} }}\n"""
        for n in range(TABLES)
    )
    for n in range(PARTS):
        file = directory / f"part{n}.yang"
        file.write_text(
            f"""module part{n} {{ namespace "urn:bench:part{n}"; prefix p{n};
            grouping settings {{ {settings} }} container part{n} {{ {tables} }} }}"""
        )
        yield from ("--module", file)


def start(chassis, arguments):
    began = time.perf_counter()
    chassis.master(*arguments)
    return time.perf_counter() - began


def run(chassis, *arguments):
    done = chassis.run(*arguments)
    assert done.returncode == 0, done.stderr


def main():
    with Targets() as targets, scratch_chassis() as chassis:
        chassis.environment["XDG_CACHE_HOME"] = str(chassis.root / "cache")
        if sys.argv[1:]:
            settings, edit, xpath = sys.argv[1:]
            arguments, edit = ["--config", Path(settings).resolve()], Path(edit).resolve()
        else:
            arguments, edit, xpath = list(write_models(chassis.root)), chassis.root / "entry.xml", "/part0"
            edit.write_text(ENTRY)
        first, restarts = start(chassis, arguments), []
        run(chassis, "edit", edit)
        for _ in range(RESTARTS):
            chassis.kill("master")
            restarts.append(start(chassis, arguments))
        targets.at_most("a restart against the first start", statistics.median(restarts), first, 0.2, "s")
        as_json, as_xml = medians(
            lambda _: run(chassis, "get", "--json", xpath),
            lambda _: run(chassis, "get", xpath),
            rounds=5,
            warm_up=1,
        )
        targets.at_most("a repeated get of one entry, JSON against XML", as_json, as_xml, 2)


if __name__ == "__main__":
    main()
