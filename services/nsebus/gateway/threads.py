"""Blocking work, away from the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from confluent_kafka import KafkaException

from nsebus.base.errors import IncompleteError, NsebusError
from nsebus.base.waiting import Deadline
from nsebus.gateway.records import Refusal

T = TypeVar("T")


async def from_afar(work: Callable[[], T]) -> T:
    """Does work that asks Kafka or the archive. What goes wrong there is raised as a Refusal.

    Unlike with `asyncio.to_thread`, a call that waits for a silent broker does not hold up the exit.
    """
    done: Future[T] = Future()

    def run() -> None:
        if done.set_running_or_notify_cancel():
            try:
                done.set_result(work())
            except Exception as error:
                done.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return await asyncio.wrap_future(done)
    except IncompleteError as error:
        raise Refusal(410, str(error)) from None
    except NsebusError as error:
        raise Refusal(503, str(error)) from None
    except KafkaException as error:
        raise Refusal(503, f"Kafka says: {error.args[0].str()}; run nsebus doctor") from None


class SharedAnswer(Generic[T]):
    """One answer from afar for all who ask while it is being fetched, and for some seconds after."""

    def __init__(self, work: Callable[[], T], seconds: float) -> None:
        self._work = work
        self._kept_for = Deadline(seconds)
        self._answer: asyncio.Future[T] | None = None

    async def get(self) -> T:
        if self._answer is None or (self._answer.done() and self._kept_for.passed):
            self._answer = asyncio.ensure_future(from_afar(self._work))
            self._answer.add_done_callback(lambda _: self._kept_for.restart())
        return await asyncio.shield(self._answer)
