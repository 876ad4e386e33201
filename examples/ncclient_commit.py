"""Count the lab's ports, then shut one on each of two cards in one commit. Run it beside `make lab`."""

import json
import os
from pathlib import Path

from ncclient import manager

INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"

directory = Path(os.environ.get("CARDCAGE_DIR", ".cardcage"))
netconf = json.loads((directory / "endpoints.json").read_text())["netconf"]

with manager.connect(
    host=netconf["host"],
    port=netconf["port"],
    username=netconf["user"],
    key_filename=netconf["key"],
    hostkey_b64=(directory / "host_key.pub").read_text().split()[1],
) as chassis:

    def ports():
        data = chassis.get(("subtree", f'<interfaces xmlns="{INTERFACES}"/>')).data
        return {
            port.findtext("{*}name"): port.findtext("{*}oper-status") for port in data.iter("{*}interface")
        }

    print(len(ports()), "ports")
    shut = "".join(
        f"<interface><name>{n}</name><enabled>false</enabled></interface>" for n in ("eth1/2", "eth2/2")
    )
    with chassis.locked("candidate"):
        chassis.edit_config(
            f'<config><interfaces xmlns="{INTERFACES}">{shut}</interfaces></config>', target="candidate"
        )
        chassis.commit()
    print("down:", *[name for name, status in ports().items() if status == "down"])
