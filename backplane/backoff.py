"""Pauses between attempts that keep failing."""

import asyncio
import random


class Backoff:
    """A pause in seconds that doubles with each failure, up to a bound. Each retry loop has its own."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self.pause = 0.0  # none, until something has failed

    def failed(self) -> None:
        self.pause = min(2 * self.pause or self._first, self._longest)

    def reset(self) -> None:
        self.pause = 0.0

    async def wait(self) -> None:
        """For between half of the pause and all of it, so that those who failed together drift apart."""
        if self.pause:
            await asyncio.sleep(self.pause * random.uniform(0.5, 1))

    async def wait_after_failure(self) -> None:
        self.failed()
        await self.wait()
