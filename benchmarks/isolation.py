"""What one client can cost the others: bad and unfinished messages, a bulk edit, and six full reads."""

import argparse
import asyncio
import time
from pathlib import Path

import uvloop

from backplane.budget import MAX_UNFINISHED_BYTES
from benchmarks.lean_client import INTERFACES, NETCONF, Client, Server, interfaces
from benchmarks.measuring import Targets, resident_mb, scratch_chassis

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
ETHERNET = '<type xmlns:t="urn:ietf:params:xml:ns:yang:iana-if-type">t:ethernetCsmacd</type>'
RUNNING = "<source><running/></source>"
SMALL_READ = f'<get-config>{RUNNING}<filter><nacm xmlns="{NACM}"><enable-nacm/></nacm></filter></get-config>'
DEFAULTS = (
    '<with-defaults xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults">report-all</with-defaults>'
)
OPERATIONAL = (
    '<get-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda">'
    '<datastore xmlns:d="urn:ietf:params:xml:ns:yang:ietf-datastores">d:operational</datastore></get-data>'
)
HIDING = (
    f'<nacm xmlns="{NACM}"><groups><group><name>g</name><user-name>kim</user-name></group></groups>'
    f'<rule-list><name>g</name><group>g</group><rule><name>r</name><path xmlns:i="{INTERFACES}">'
    "/i:interfaces/i:interface/i:enabled</path><access-operations>read</access-operations>"
    "<action>deny</action></rule></rule-list></nacm>"
)


def edit(config):
    return f"<edit-config><target><running/></target><config>{config}</config></edit-config>"


async def beside(server, *work):
    """The results of `work`, its milliseconds, and the longest that a small read waited meanwhile."""
    prober, start = await Client.connect(server), time.perf_counter()
    working, waits = asyncio.gather(*work), []
    while not working.done():
        waits.append((await prober.rpc(SMALL_READ))[0])
        await asyncio.sleep(0.01)
    taken = 1000 * (time.perf_counter() - start)
    waits.append((await prober.rpc(SMALL_READ))[0])  # the master tidies up after its reply
    return working.result(), taken, max(waits)


def peak_mb(pid):
    """Since the last call."""
    status = Path(f"/proc/{pid}/status").read_text().splitlines()
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


async def refusals(targets, server):
    client, junk = await Client.connect(server), "<a/>" * 500_000
    accepted = await client.load(20_000)  # a little more bytes than each of these
    deep = "<a>" * 200 + "".join(f"<n{n}/>" for n in range(90_000)) + "</a>" * 200
    for what, request in {
        "a filter that is too large": f"<get><filter>{junk}</filter></get>",
        "an edit of unknown nodes": edit(interfaces(junk)),
        "an unknown operation": f"<other>{junk}</other>",
        "malformed XML": f"<get>{junk}</wrong>",
        "a deep and wide filter": f"<get><filter>{deep}</filter></get>",
    }.items():
        _, _, wait = await beside(server, client.exchange(request))
        targets.at_most(f"a small read's wait for {what} / an accepted edit", wait, accepted, 2)


async def bulk_edit(targets, server, size):
    client = await Client.connect(server)
    ports = "".join(f"<interface><name>n{n}</name>{ETHERNET}</interface>" for n in range(size))
    untyped = "<interface><name>untyped</name></interface>"
    [(_, refusal)], refused, _ = await beside(server, client.exchange(edit(interfaces(ports + untyped))))
    [(_, reply)], taken, wait = await beside(server, client.exchange(edit(interfaces(ports))))
    assert b"rpc-error" in refusal and b"rpc-error" not in reply
    targets.at_most(f"a small read's wait / an edit of {size:,}", wait, taken, 0.2)
    targets.at_most("that edit with one invalid entry / as accepted", refused, taken, 1.2)


async def bad_messages(targets, server, pid):
    async def send(turn):
        client, names = await Client.connect(server), "".join(f"<n{turn}x{n}/>" for n in range(200_000))
        if turn % 2:
            await client.exchange(f"<get>{names}</wrong>")
        else:
            await client.begin(f"<rpc>{names}".encode())
        await client.close()

    idle, _ = resident_mb(pid), peak_mb(pid)
    await send(1)
    one = peak_mb(pid) - idle
    for turn in range(2, 21):
        await send(turn)
    await (await Client.connect(server)).rpc(SMALL_READ)
    targets.at_most("left by 20 bad messages / taken by one", resident_mb(pid) - idle, one, 0.5, "MB")


async def unfinished(targets, server, pid):
    idle, _ = resident_mb(pid), peak_mb(pid)
    holders = [await Client.connect(server) for _ in range(32)]
    start = f'<rpc xmlns="{NETCONF}" message-id="1">'.encode() + b"<a/>" * (3 << 20)
    await asyncio.gather(*(holder.begin(start) for holder in holders))
    held, budget = peak_mb(pid) - idle, MAX_UNFINISHED_BYTES >> 20
    targets.at_most("32 unfinished messages of 12 MiB / the budget", held, budget, 1.4, "MB")
    await (await Client.connect(server)).rpc(SMALL_READ + " " * (63 << 20))
    for holder in holders:
        await holder.close()


async def full_reads(targets, chassis, size):
    chassis.lab("--cards", 1, "--ports", size, "--card-timeout", 120)
    server, pid = Server.of(chassis), chassis.endpoints["pids"]["master"]
    chassis.run("user", "add", "kim", "--key", f"{server.key}.pub", "--role", "none").check_returncode()
    admins = [await Client.connect(server) for _ in range(6)]
    await admins[0].configure(HIDING)
    kim = await Client.connect(server._replace(user="kim"))
    config = f"<get-config>{RUNNING}{{}}</get-config>".format
    mixed = ["<get/>", config(""), OPERATIONAL, f"<get>{DEFAULTS}</get>", config(DEFAULTS)]
    idle, _ = resident_mb(pid), peak_mb(pid)
    await admins[0].exchange("<get/>")
    one = peak_mb(pid) - idle
    for what, reads in {
        "six gets": [(admin, "<get/>") for admin in admins],
        "six different full reads": [*zip(admins, mixed, strict=False), (kim, "<get/>")],
    }.items():
        replies, taken, wait = await beside(server, *(client.exchange(read) for client, read in reads))
        assert all(framed.count(b"</interface>") > 0.99 * size for _, framed in replies)
        targets.at_most(f"memory of {what} / of one get", peak_mb(pid) - idle, one, 2, "MB")
        targets.at_most(f"a small read's wait / {what} of {size:,}", wait, taken, 0.2)


async def main(targets, size):
    with scratch_chassis() as chassis:
        pid = chassis.master("--module=ietf-interfaces", "--module=iana-if-type").pid
        await bad_messages(targets, Server.of(chassis), pid)
        await unfinished(targets, Server.of(chassis), pid)
        await refusals(targets, Server.of(chassis))
    with scratch_chassis() as chassis:
        chassis.master("--module=ietf-interfaces", "--module=iana-if-type")
        await bulk_edit(targets, Server.of(chassis), size)
    with scratch_chassis() as chassis:
        await full_reads(targets, chassis, size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ports", type=int, default=100_000)
    with Targets() as targets:
        uvloop.run(main(targets, parser.parse_args().ports))
