"""A card that starts with something wrong in its directory, and no master."""

import asyncio
import socket
from contextlib import suppress

import pytest

from backplane.errors import SetupError
from backplane.storage.store import Store
from lfb.sm import Controller, Load, Tables
from subagent import CardInfo, Module
from subagent.card import Card
from subagent.settings import CardSettings
from subagent.transport.card_key import CardKey

pytestmark = pytest.mark.anyio


async def test_a_module_whose_file_hangs_at_the_start_is_left_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("subagent.sm.loads.START_SECONDS", 0.05)
    (tmp_path / "modules").mkdir()
    (tmp_path / "modules/stuck.py").write_text("import time; time.sleep(60)")
    store = Store(tmp_path / "card.db")
    await store.write(facts={"sm": {"tables": Tables("a", (Load("stuck"),)), "given": [], "managed": False}})
    await store.close()
    calm, settings = Module("calm"), CardSettings([Controller(str(tmp_path / "absent.sock"))])
    card = Card(CardInfo("a", {}, tmp_path), [calm], settings)
    running = asyncio.create_task(card.run())
    async with asyncio.timeout(30):
        while "cannot reach the master" not in caplog.text:
            await asyncio.sleep(0.01)
    running.cancel()
    with suppress(asyncio.CancelledError):
        await running
    assert "cannot load stuck again: a module did not finish loading" in caplog.text
    assert calm in card.queue.module_set.regions


async def test_a_damaged_key_is_named(tmp_path):
    (tmp_path / "card_key").write_text("half a key")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        master = Controller(f"127.0.0.1:{listener.getsockname()[1]}", "never read")
        with pytest.raises(SetupError, match="card_key is damaged"):
            async with asyncio.timeout(30):
                await Card(CardInfo("a", {}, tmp_path), [], CardSettings([master])).run()


async def test_a_card_goes_on_past_a_controller_whose_host_name_cannot_exist(tmp_path, caplog):
    rows = [Controller("a..b:830", CardKey(tmp_path).public), Controller(str(tmp_path / "absent.sock"))]
    running = asyncio.create_task(Card(CardInfo("a", {}, tmp_path), [], CardSettings(rows)).run())
    async with asyncio.timeout(30):
        while "absent.sock" not in caplog.text and "a task failed" not in caplog.text:
            await asyncio.sleep(0.01)
    running.cancel()
    await asyncio.wait([running])
    assert "cannot reach the master at a..b:830: a..b is not a host name" in caplog.text
