import asyncio
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from backplane.tls import Tls
from lfb import ControlElement
from lfb.forces.ce import operation
from lfb.forces.messages import (
    Ack,
    ForcesError,
    Kind,
    Mode,
    Op,
    Operation,
    Reason,
    Result,
    Select,
    Tag,
    Tlv,
    flags,
)
from subagent.settings import ForcesSettings
from tests.harness import PATIENT, REPOSITORY, wait_for

PLAIN = "from subagent import Module\n\ndef create(card):\n    return Module('plain')\n"
ROLE = {"AttrName": "role", "AttrVal": "edge"}


@pytest.fixture(scope="module")
def chassis(shared_chassis):
    shared_chassis.master(*PATIENT)
    shared_chassis.operator = shared_chassis.connect()
    (shared_chassis.root / "plain.py").write_text(PLAIN)
    return shared_chassis


@asynccontextmanager
async def associated(chassis, name, *options, tls=None):
    async with asyncio.timeout(60), ControlElement(port=0, tls=tls, heartbeat_seconds=0.05) as ce:
        options += ("--forces-ce", f"127.0.0.1:{ce.port}", "--module-dir", chassis.root)
        chassis.card(name, *options, wait=False)
        try:
            yield ce, await ce.accept()
        finally:
            chassis.kill(name)


async def shown(chassis, name, leaf, wanted):
    def found():
        return [one.text for one in chassis.operator.get_config(f"/sm/card[name='{name}']").findall(leaf)]

    await asyncio.to_thread(wait_for, lambda: found() == wanted, f"{leaf} to be {wanted}")


def test_a_ce_manages_the_tables_and_netconf_shows_them(chassis):
    async def scenario():
        async with associated(chassis, "lc1") as (_, card):
            assert await card.get("FEObject.FEName") == "lc1"
            await card.subscribe("lfb-loaded")
            await card.load(7, "plain")
            event, index, row = await card.event()
            assert (event, index, row["LFBName"]) == ("lfb-loaded", 7, "plain")
            await card.set("SM.Debug.3", {"lmodule": "plain", "deblvl": 7})
            await card.set("SM.AttributeValues.0", ROLE)
            await shown(chassis, "lc1", ".//{*}attribute/{*}value", ["edge"])
            await shown(chassis, "lc1", ".//{*}debug/{*}level", ["debug"])
            await shown(chassis, "lc1", ".//{*}lfb-load/{*}name", ["plain"])

            good = operation(Op.SET, "SM.Debug.3.deblvl", 3)
            bad = operation(Op.SET, "SM.AttributeValues.1", {"AttrName": "colour", "AttrVal": "red"})
            refused = Result.INVALID_PARAMETERS
            assert await card.config(good, bad) == [refused, refused]
            assert await card.config(bad, good, mode=Mode.UNTIL_FAILURE) == [
                refused,
                Result.UNSPECIFIED_ERROR,
            ]
            assert await card.get("SM.Debug.3.deblvl") == 7
            assert await card.config(bad, good, mode=Mode.CONTINUE) == [refused, Result.SUCCESS]
            for select, result in (
                (operation(Op.SET, "SM.AttributeValues.1", ROLE), Result.EXISTS),
                (operation(Op.SET, "SM.Debug.3.deblvl", 9), Result.VALUE_OUT_OF_RANGE),
                (operation(Op.SET, "SM.Debug.3.filename", "../x"), refused),
                (operation(Op.SET, "SM.AttributeValues.0.AttrVal", "\0"), refused),
                (operation(Op.SET, "FEPO.CEHDI", 0), refused),
                (operation(Op.SET, "FEPO.FEID", 9), Result.READ_ONLY),
                (operation(Op.SET, "FEPO.CEHBPolicy", 1), Result.NOT_SUPPORTED),
                (operation(Op.DEL, "SM.Debug.4"), Result.NOT_FOUND),
                (operation(Op.DEL, "SM.CEs"), refused),
                (Select(99, 1, good.operations), Result.LFB_UNKNOWN),
            ):
                assert await card.config(select) == [result], select
            with pytest.raises(ForcesError):
                await card.load(8, "absent")

            await card.subscribe("lfb-unloaded")
            unload = operation(Op.DEL, "SM.LFBLoad.7"), operation(Op.DEL, "SM.Debug.3")
            assert await card.config(*unload) == [Result.SUCCESS] * 2
            assert (await card.event())[:2] == ("lfb-unloaded", 7)

            ended, commit = (Select(19, 1, (Operation(op, ()),)) for op in (Op.TRCOMP, Op.COMMIT))
            alone = card.send(Kind.CONFIG, [ended], flags(Ack.ALWAYS, Mode.ALL_OR_NONE))
            assert await card.config(ended, commit) == [Result.NOT_SUPPORTED]
            card.send(Kind.CONFIG, [Tlv(0x8001, b"")])
            assert (await card.next(Kind.TEARDOWN)).word(Tag.TEARDOWN_REASON) == Reason.UNSPECIFIED
            with pytest.raises(ConnectionError):
                await card.next(Kind.CONFIG_RESPONSE, alone)
            await asyncio.to_thread(chassis.await_state, "lc1", "in-sync")
            await shown(chassis, "lc1", ".//{*}attribute/{*}value", ["edge"])

    asyncio.run(scenario())


def test_one_primary_writes_as_the_card_moves_between_ces_and_a_master(chassis):
    async def scenario():
        async with (
            associated(chassis, "lc2") as (ce, first),
            ControlElement("127.0.0.2", ce.port, 0x40000002, heartbeat_seconds=0.05) as other,
        ):
            await first.next(Kind.HEARTBEAT, first.send(Kind.HEARTBEAT, (), flags(Ack.ALWAYS)))
            await first.subscribe("primary-ce-changed")
            await first.set("SM.CEs.5", {"AddressFamily": 2, "CEIP": bytes([127, 0, 0, 2])})
            second = await other.accept()
            write = operation(Op.SET, "SM.AttributeValues.0", ROLE)
            second.send(Kind.CONFIG, [write], flags(Ack.ALWAYS, Mode.ALL_OR_NONE))
            assert await second.get("SM.AttributeValues") == {}
            assert await second.get("FEPO.AllCEs.2.Statistics.RecvErrPackets") == 1

            await first.set("FEPO.CEID", other.ce_id)
            assert await second.event() == ("primary-ce-changed", None, other.ce_id)
            await second.delete("SM.CEs.0")
            assert (await first.next(Kind.TEARDOWN)).word(Tag.TEARDOWN_REASON) == Reason.NORMAL
            assert sorted(await second.get("SM.CEs")) == [1, 5]

            await second.set("FEPO.CEHDI", 1000)
            other.heartbeat_seconds = 60
            await second.next(Kind.HEARTBEAT)
            assert (await second.next(Kind.TEARDOWN)).word(Tag.TEARDOWN_REASON) == Reason.LOSS_OF_HEARTBEATS
            other.heartbeat_seconds = 0.05
            backup = await other.accept()
            await asyncio.to_thread(chassis.await_state, "lc2", "in-sync")
            assert await backup.get("FEPO.LastCEID") == other.ce_id
            backup.tear_down()
            assert await (await other.accept()).get("FEPO.AllCEs.0.CEStatus") == 2

    asyncio.run(scenario())


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_card_associates_over_tls_with_its_own_id(chassis):
    certificate, key = str(chassis.root / "both.pem"), str(chassis.root / "both.key")
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=ce -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    files = certificate, key, certificate

    async def scenario():
        options, context = ("--forces-tls", *files, "--forces-fe-id", 9), Tls(*files).context(server=True)
        async with associated(chassis, "lc3", *options, tls=context) as (_, card):
            assert await card.get("FEPO.FEID") == 9

    asyncio.run(scenario())


def test_the_example_loads_a_module(chassis):
    script = [sys.executable, REPOSITORY / "examples/forces_ce.py", "sim-optics", "0"]
    with subprocess.Popen(script, env=chassis.environment, stdout=subprocess.PIPE, text=True) as ce:
        try:
            address = f"127.0.0.1:{ce.stdout.readline().split()[-1]}"
            chassis.card("lc9", "--load", "sim-card", "--forces-ce", address, wait=False)
            assert ce.communicate(timeout=60)[0] == "lc9 lfb-loaded sim-optics\n"
            assert ce.returncode == 0
        finally:
            ce.kill()
    chassis.await_state("lc9", "in-sync")


def test_plain_tcp_away_from_loopback_must_be_allowed():
    assert "--forces-plain" in ForcesSettings().objection("192.0.2.1")
    assert ForcesSettings(allow_plain=True).objection("192.0.2.1") is None
