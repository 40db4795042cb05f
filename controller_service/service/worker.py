"""The one thread that touches the controller."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class Worker:
    """Runs calls in the order given. Unlike an executor's thread, one that hangs cannot keep the process alive."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="controller", daemon=True).start()

    def run(self, call: Callable[[], Result]) -> asyncio.Future[Result]:
        """The call is made even if its caller stops waiting."""
        done: Future[Result] = Future()
        done.set_running_or_notify_cancel()
        self._calls.put((call, done))
        return asyncio.wrap_future(done)

    def close(self) -> None:
        self._calls.put(None)

    def _work(self) -> None:
        for call, done in iter(self._calls.get, None):
            try:
                done.set_result(call())
            except Exception as error:
                done.set_exception(error)
            except BaseException as error:  # a model file can call sys.exit
                done.set_exception(RuntimeError(repr(error)))
