from unittest.mock import AsyncMock

import pytest

from backplane.errors import RpcError
from backplane.netconf.managed import Cause
from backplane.netconf.names import CARD_LINK
from backplane.netconf.parsing import parse_own
from master.cards.agents import Card
from master.commit.participants import CardPart
from master.commit.protocol import Step


@pytest.mark.anyio
async def test_a_load_that_cannot_be_read_names_the_card_and_the_step():
    card = Card("lc1")
    card.ask = AsyncMock(
        return_value=parse_own(f'<rpc-reply><join xmlns="{CARD_LINK}">[]</join></rpc-reply>')
    )
    part = CardPart(card, [], None, None, 1, AsyncMock(), Cause())
    with pytest.raises(RpcError, match=r"lc1 cannot take: bad join: .* \(step: check\)"):
        await part.take(Step.CHECK, None, ahead=False)
