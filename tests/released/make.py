"""Writes chassis.tar.xz. Run it with the released checkout as PYTHONPATH, as README.md says."""

import shutil
import sys
import tarfile
from pathlib import Path

from tests.harness import Chassis

ROOT = Path("/tmp/example")  # the card stores the path of its master's socket
RULES = """
[parameters.maintenance]
value = false

[[rule]]
name = "drain"
when = "maintenance"
set = { "/interfaces/interface[name='eth{slot}/1']/enabled" = false }
"""
USER = """<system xmlns="urn:ietf:params:xml:ns:yang:ietf-system"><authentication>
<user><name>carol</name><password>$0$carols-clear-password</password></user></authentication></system>"""
PORT = """<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">
<interface><name>{}</name><description>{}</description></interface></interfaces>""".format
KEPT = ("store.db", "store.db-wal", "has_store", "observer.db", "cards/lc1/card.db")


def fill(chassis):
    def run(*arguments, **options):
        done = chassis.run(*arguments, **options)
        assert done.returncode == 0, done.stderr

    def start_card():
        return chassis.card("lc1", "--load", "sim-card", "--attribute", "ports=4")

    master = chassis.master("--module", "ietf-system")
    card, admin = start_card(), chassis.connect()
    admin.edit(PORT("eth1/1", "uplink"))
    admin.edit(USER)
    run("user", "add", "alice", "--password", "--role", "operator", input="alices password\n")
    (chassis.root / "rules.toml").write_text(RULES)
    run("rule", "apply", "rules.toml")
    fault = {"subject": "PortFault", "uri": "/port/1/fault/", "properties": [], "children": []}
    chassis.element("pe1").call("state_report", {"object": "/port/1/", "observable": [fault]})
    run("backup", chassis.directory / "backup.gz")
    for process in (card, master):
        process.terminate()
        process.wait()
    chassis.master()
    card = start_card()
    chassis.connect().edit(PORT("eth1/2", "only in the write-ahead log"))
    card.terminate()
    card.wait()
    chassis.kill("master")


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    ROOT.mkdir()
    with Chassis(ROOT) as chassis:
        fill(chassis)
        with tarfile.open(sys.argv[1], "w:xz") as archive:
            for name in (*KEPT, "backup.gz"):
                archive.add(chassis.directory / name, name, filter=anonymous)
    shutil.rmtree(ROOT)
