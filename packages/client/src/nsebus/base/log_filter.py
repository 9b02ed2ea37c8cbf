"""Keeps a library's repeated complaint from filling the disk."""

import logging
import math


class RateLimitFilter(logging.Filter):
    """Passes one record in each period for each first argument, which for librdkafka is the facility."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds = seconds
        self._passed_at: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.args[0] if isinstance(record.args, tuple) and record.args else record.msg
        if (
            record.levelno > logging.DEBUG
            and record.created - self._passed_at.get(kind, -math.inf) < self._seconds
        ):
            return False
        self._passed_at[kind] = record.created
        return True
