"""The consumer thread that the processor and a team's app share."""

import logging
from typing import Any

from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread

FETCH_WAIT_SECONDS = 0.1

# Faust's services log each step of their lives under their class's module, which for these is ours.
logging.getLogger("nsebus.faust").setLevel(logging.WARNING)


class CommittedThread(AIOKafkaConsumerThread):
    """Reads committed records only. Faust's own does that only with `exactly_once`."""

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        consumer._fetch_max_wait_ms = int(FETCH_WAIT_SECONDS * 1000)
        return consumer
