"""One commit of many interfaces through etcd, which the standby must then serve."""

import time

from tests.campaign.rig import running
from tests.harness import wait_for

PATIENCE = 300


def large_commit(root, count):
    """The seconds until it was acknowledged, and until the standby had it."""
    names = [f"if{number}" for number in range(count)]
    config = (
        '<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces"'
        ' xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">'
        + "".join(f"<interface><name>{name}</name><type>t:other</type></interface>" for name in names)
        + "</interfaces>"
    )
    with running(root, "--module", "ietf-interfaces", "--module", "iana-if-type", cards=()) as rig:
        active, standby = rig.roles()
        with rig.connect(active) as writer, rig.connect(standby) as reader:
            for wire in (writer, reader):
                wire.connection.settimeout(PATIENCE)
            start = time.monotonic()
            writer.edit(config)
            acknowledged = time.monotonic() - start
            last = f"/interfaces/interface[name='{names[-1]}']"
            wait_for(lambda: len(reader.get_config(last)), "the standby to follow", PATIENCE)
            followed = time.monotonic() - start
            served = {name.text for name in reader.get_config("/interfaces").iter("{*}name")}
            assert served == set(names), f"the standby serves {len(served)} of {count} interfaces"
    return acknowledged, followed
