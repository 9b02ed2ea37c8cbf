"""The check that no transaction holds up the readers of committed records."""

from nsebus.base.errors import UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.stable_offsets import describe_stuck, stuck_partitions


def check_transactions(bus: Bus) -> str:
    if stuck := stuck_partitions(bus):
        raise UnavailableError(describe_stuck(stuck))
    return "no partition's last stable offset is stuck"
