"""The RPCs of cardcage-chassis: enrolling and forgetting cards, credentials, and switchover."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from backplane.errors import RpcError, no_such
from backplane.netconf.names import CARD_LOGIN
from master.access.accounts import ADMIN
from master.access.caller import Caller
from master.cards import sm_tables
from master.chassis import Chassis
from master.commit.planning import Transaction

Members = dict[str, Any]  # of an RPC's input or output
OwnRpc = Callable[[Caller, Members], Awaitable[Members | None]]


class ChassisRpcs:
    def __init__(self, chassis: Chassis) -> None:
        self._chassis = chassis
        self.handlers: dict[str, OwnRpc] = {
            "cardcage-chassis:enrol-card": self._enrol_card,
            "cardcage-chassis:forget-card": self._forget_card,
            "cardcage-chassis:switchover": self._switch_over,
            "cardcage-chassis:set-user": self._set_user,
            "cardcage-chassis:remove-user": self._remove_user,
        }

    async def _enrol_card(self, caller: Caller, given: Members) -> Members:
        await self._chassis.accounts.enrol(given["name"], given["public-key"])
        self._chassis.sessions.end_all(lambda peer: peer.card == given["name"], "its key was replaced")
        return {"host-key": self._chassis.accounts.public_host_key}

    async def _forget_card(self, caller: Caller, given: Members) -> None:
        chassis, name = self._chassis, given["name"]
        card = chassis.registry.cards.get(name)
        if card is None and chassis.accounts.get(CARD_LOGIN + name) is None:
            raise no_such("card", name, chassis.registry.cards)
        if card and card.reachable:
            raise RpcError("in-use", f"{name} is connected; stop it first")

        def forgotten() -> None:
            self._chassis.sessions.end_all(lambda peer: peer.card == name, "it was forgotten")
            if gone := chassis.registry.cards.pop(name, None):
                if gone.link:
                    gone.link.close("it was forgotten")
                chassis.registry.reroute()

        facts = dict.fromkeys(
            f"{kind}{name}" for kind in ("card/", "pending/", "unconfirmed/", f"account/{CARD_LOGIN}")
        )
        without = partial(sm_tables.put, chassis.store.schema, card=name, tables=None)
        await chassis.commits.commit(
            Transaction(
                Caller(user=caller.user, host=caller.host),
                without,
                from_card=card,
                facts=facts,
                on_stored=forgotten,
            )
        )

    async def _switch_over(self, caller: Caller, given: Members) -> Members:
        return {"active": await self._chassis.role.switch_over(given.get("name"))}

    async def _set_user(self, caller: Caller, given: Members) -> None:
        await self._chassis.accounts.set_user(
            given["name"], given.get("public-key", []), given.get("password")
        )

    async def _remove_user(self, caller: Caller, given: Members) -> None:
        name = given["name"]
        if self._chassis.accounts.get(name) is None:
            raise RpcError("invalid-value", f"no credentials are stored for {name}")
        await self._chassis.accounts.remove(name)
        if name != ADMIN:  # whose key in the chassis directory still holds
            self._chassis.sessions.end_all(lambda peer: peer.user == name, "its user was removed")
