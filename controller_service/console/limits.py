"""Limits on how often a client may try something."""

import math
import time
from collections.abc import Hashable

from fastapi import HTTPException

MAX_CLIENTS = 10_000


class Allowance:
    """At most `count` uses per client in any `seconds`."""

    def __init__(self, count: int, seconds: float, what: str) -> None:
        self._count, self._seconds, self._what = count, seconds, what
        self._uses: dict[Hashable, dict[Hashable, float]] = {}

    def check(self, client: Hashable) -> None:
        """Raises a 429 if it is used up."""
        now = time.monotonic()
        ends = [end for end in self._uses.get(client, {}).values() if end > now]
        if len(ends) >= self._count:
            wait = math.ceil(min(ends) - now)
            raise HTTPException(
                429, f"Too many {self._what}; try again in {wait} s.", {"Retry-After": str(wait)}
            )

    def use(self, client: Hashable, mark: Hashable = None) -> None:
        """Uses with the same mark count as one."""
        self.check(client)
        now = time.monotonic()
        uses = {mark: end for mark, end in self._uses.pop(client, {}).items() if end > now}
        self._uses[client] = uses | {mark or object(): now + self._seconds}
        if len(self._uses) > MAX_CLIENTS:
            del self._uses[next(iter(self._uses))]

    def forget(self, client: Hashable) -> None:
        self._uses.pop(client, None)
