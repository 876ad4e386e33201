"""The two ends of a card's link, in place of `Channel`. Messages keep their order, as on a stream."""

import asyncio

from lxml import etree

from backplane.netconf.channel import Closed


class End:
    def __init__(self, loop, name, process):
        self._loop, self._name, self._process = loop, name, process
        self._inbox, self._last_arrival = asyncio.Queue(), 0.0
        self.other, self.is_cut = None, False
        process.ends.append(self)

    def send(self, message):
        loop = self._loop
        if self.is_cut:
            return
        if loop.fault("link cut", self._name, 0.3):
            self.close()
        elif loop.fault("message dropped", self._name, 0.3):  # a link that loses data does not last
            loop.call_later(loop.random.uniform(0, 2.5), self.close)
        else:
            self.other.arrive(message, loop.delay(self._name))
            if loop.fault(f"{self._process.kind} crashed", self._name, 0.15):
                self._process.crash()

    def arrive(self, message, seconds):
        self._last_arrival = max(self._loop.now + seconds, self._last_arrival + 1e-6)
        self._loop.call_at(self._last_arrival, self._inbox.put_nowait, message)

    async def receive(self):
        message = await self._inbox.get()
        if message is None:
            raise Closed("the connection was lost")
        return etree.fromstring(message)

    def close(self, *, flush=False):
        """Each end learns of it in its own time."""
        if not self.is_cut:
            for end in (self, self.other):
                end.is_cut = True
                end.arrive(None, self._loop.delay(self._name))


def connect(loop, card, master):
    near = End(loop, f"{card.name} to {master.name}", card)
    far = End(loop, f"{master.name} to {card.name}", master)
    near.other, far.other = far, near
    return near, far
