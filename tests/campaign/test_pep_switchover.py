import asyncio

from meta_policy import Device, Pep, PepSettings
from meta_policy.cops.ber import encode_text
from tests.campaign.rig import running
from tests.harness import wait_for
from tests.harness.cued_card import ports


class Recorder(Device):
    held = ()

    async def apply(self, pib):
        self.held = list(pib.bindings.values())


def test_a_pep_that_knows_one_master_follows_a_switchover(tmp_path):
    def switch_over():
        with rig.connect(first) as old, rig.connect(second) as new:
            old.edit(ports({"a/1": 1111}))
            wait_for(lambda: encode_text("1111") in device.held, "the first master's decision")
            old.rpc('<switchover xmlns="urn:cardcage:yang:chassis"/>')
            rig.settle()
            new.edit(ports({"a/1": 2222}))
            wait_for(lambda: encode_text("2222") in device.held, "the second master's decision")
            assert [len(list(wire.get("/cops").iter("{*}connection"))) for wire in (old, new)] == [0, 1]

    async def beside_a_pep():
        pep = asyncio.create_task(Pep(PepSettings("a", [(first.host, first.cops_port)]), device).run())
        await asyncio.to_thread(switch_over)
        pep.cancel()

    with running(tmp_path, "--cops", members=1, cards=["a"]) as rig:
        (first, second), device = rig.roles(), Recorder()
        asyncio.run(beside_a_pep())
