import asyncio

import pytest

from backplane.errors import SetupError
from meta_policy import Device, Pep, PepSettings
from meta_policy.condition_text import parse_condition
from meta_policy.condition_xml import condition_xml
from meta_policy.cops.ber import encode_value
from meta_policy.cops.conversation import HANDLE, Conversation, Dismissed
from meta_policy.cops.enforcement import Enforcement
from meta_policy.cops.objects import Binding, Decision, Failure, Par, Pol, Removal, read_abilities
from meta_policy.cops.wire import CNum, Message, Object, Op

PORT = (1, 3, 6, 1, 7)


def policy(number, priority, value, when="p1 > 5", holds=None):
    condition = condition_xml(parse_condition(when), lambda name: name[1:]).encode()
    return Pol(number, priority, condition, Decision(installs=(Binding(PORT, value),)), holds)


def level(number):
    return Par(1, encode_value(str(number)))


def decide(pep, *installs, removes=(), now=0):
    pep.adopt(pep.installed.after(Decision(removes, installs)), now, {})
    return pep.pib().bindings.get(PORT)


def test_direct_wins_then_priority_and_what_lay_beneath_returns():
    pep = Enforcement()
    assert decide(pep, level(0), policy(1, 1, b"weak"), policy(2, 2, b"strong", "p1 > 8")) is None
    assert decide(pep, level(6)) == b"weak"
    assert decide(pep, level(9)) == b"strong"
    assert decide(pep, Binding(PORT, b"direct")) == b"direct"
    assert not pep.pib().active
    assert decide(pep, removes=(Removal(PORT[:3], prefix=True),)) == b"strong"
    assert decide(pep, removes=(Pol(2),)) == b"weak"


def test_a_policy_waits_for_its_hold_time():
    pep = Enforcement()
    assert decide(pep, level(9), policy(1, 1, b"on", holds=(2000, 0))) is None
    assert decide(pep, now=1.9) is None
    assert decide(pep, now=2) == b"on"


@pytest.mark.parametrize(
    ("removes", "installs", "told"),
    [
        ((), (Pol(2, 0, None, Decision()),), "SMPER 1, sub-code 2"),
        ((), (Pol(2, 0, policy(2, 0, b"").condition),), "SMPER 2, sub-code 2"),
        ((), (policy(2, 0, b"x", "p9 > 1"),), "SMPER 3, sub-code 9"),
        ((), (Pol(2, 0, b'<!DOCTYPE cond SYSTEM "other"><cond/>', Decision()),), "SMPER 4, sub-code 2"),
        ((), (Pol(2, 0, b"<cond>" * 5000, Decision()),), "SMPER 5, sub-code 2"),
        ((), (policy(2, 1, b"other"),), "SMPER 6, sub-code 2"),
        ((), (policy(1, 1, b"on"),), "SMPER 128, sub-code 1"),
        ((Pol(2),), (), "SMPER 129, sub-code 2"),
        ((Par(1),), (), "SMPER 131, sub-code 1"),
    ],
)
def test_a_faulty_decision_is_refused_whole_with_the_drafts_code(removes, installs, told):
    pep = Enforcement()
    decide(pep, level(9), policy(1, 1, b"on"))
    with pytest.raises(Failure, match=told):
        decide(pep, Binding(PORT, b"direct"), *installs, removes=removes)
    assert decide(pep) == b"on"


def test_it_asks_once_more_without_meta_policies_if_the_pdp_refuses_them():
    talk = Conversation("lc1", 5, secured=False)
    talk.receive(Message(Op.ACCEPT, 5, (Object.of_pair(CNum.KA_TIMER, 0, 30),)))
    refusal = Message(Op.DECISION, 5, (HANDLE, Object.of_pair(CNum.ERROR, 13, 0x0701)))
    talk.receive(refusal)
    requests = [message for message in talk.outbox if message.op is Op.REQUEST]
    assert [read_abilities(one.objects).meta_policies for one in requests] == [True, False]
    with pytest.raises(Dismissed, match="unknown object"):
        talk.receive(refusal)


@pytest.mark.anyio
async def test_it_goes_on_past_a_pdp_whose_host_name_cannot_exist():
    reached = asyncio.Event()

    def accept(_, writer):
        reached.set()
        writer.close()

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        pdps = [("a..b", 3288), server.sockets[0].getsockname()]
        async with asyncio.timeout(30), asyncio.TaskGroup() as tasks:
            running = tasks.create_task(Pep(PepSettings("lc1", pdps, allow_plain=True), Device()).run())
            await reached.wait()
            running.cancel()


def test_a_name_that_no_pepid_can_hold_is_refused_before_the_pep_runs():
    with pytest.raises(SetupError, match=r"'zürich'.* ASCII"):
        Pep(PepSettings("zürich", [("127.0.0.1", 3288)]), Device())
