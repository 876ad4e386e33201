"""RPCs and actions: refusals, time-outs, and calling every card."""

import asyncio
import threading

import pytest

from cardcage import rig
from subagent import Refused
from tests.harness.switch_model import modules_in, vlans


@pytest.fixture
def make(tmp_path):
    return modules_in(tmp_path)


def test_every_card_is_called_at_once_and_each_answers_by_name(cardcage, make):
    together = threading.Barrier(2, timeout=10)

    def passes(given):
        together.wait()
        return {"said": "fine"}

    def refuses(given):
        together.wait()
        raise Refused("too <hot>", tag="resource-denied", app_tag="hot")

    for name, handler in {"a": passes, "b": refuses, "c": passes, "d": None}.items():
        module = make("m")
        if handler:
            module.rpc("self-test")(handler)
        cardcage.load(module, name=name)
    cardcage.stop("c")
    answers = cardcage.rpc("self-test", card="*")
    assert (list(answers), answers["a"]) == (["a", "b", "c"], {"said": "fine"})
    assert (answers["b"].tag, answers["b"].app_tag) == ("resource-denied", "hot")
    assert "too <hot>" in answers["b"].message and "absent" in answers["c"].message


def test_a_handlers_own_time_out_holds_on_the_master_and_on_the_card(tmp_path, make, monkeypatch):
    module = make("m", owns="/vlans", initial=vlans({"id": 1}))

    @module.rpc("self-test", timeout=30)
    async def slow(given):
        await asyncio.sleep(0.3)
        return {"said": "done"}

    @module.action("flush", timeout=0.2)
    async def hang(path, given):
        await asyncio.Event().wait()

    with rig.Rig(tmp_path / "chassis") as cardcage:
        cardcage.load(module)
        monkeypatch.setattr(cardcage._management._rpcs, "_timeout", 0.01)
        assert cardcage.rpc("self-test") == {"said": "done"}
        with pytest.raises(Refused, match=r"module m did not finish in 0\.2 s"):
            cardcage.action("flush", "/sw:vlans/vlan[id='1']")


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), 1e9, "5"])
def test_a_time_out_is_bounded(make, timeout):
    with pytest.raises(ValueError, match="timeout of self-test"):
        make("m").rpc("self-test", timeout=timeout)


@pytest.mark.parametrize("tag", ["table-full", "lock-denied", "malformed-message"])
def test_a_refusal_takes_only_an_applications_tags(tag):
    with pytest.raises(ValueError, match="there are in-use, invalid-value"):
        Refused("no", tag=tag)


def test_a_checks_tag_and_app_tag_reach_the_operator(cardcage, make):
    module = make("m", owns="/vlans")

    @module.check
    def check(changes):
        raise Refused("full", changes[0].path, tag="resource-denied", app_tag="table-full")

    cardcage.load(module)
    with pytest.raises(Refused) as caught:
        cardcage.edit(vlans({"id": 1}))
    assert (caught.value.tag, caught.value.app_tag) == ("resource-denied", "table-full")


def test_a_handler_knows_who_calls(cardcage, make):
    module, callers = make("m", owns="/vlans", initial=vlans({"id": 1})), []
    module.rpc("self-test")(lambda given: {"said": module.caller})

    @module.action("flush")
    async def flush(path, given):
        callers.append(module.caller)

    cardcage.load(module)
    cardcage.action("flush", "/sw:vlans/vlan[id='1']")
    assert (callers, cardcage.rpc("self-test", card="*")) == (["admin"], {"card1": {"said": "admin"}})
