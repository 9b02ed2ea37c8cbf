"""Free ports on loopback."""

import random
import socket
from functools import cache

# Below the range that the kernel hands to outgoing connections, one of which could take a port
# between our finding it free and its owner's binding it.
_CANDIDATES = range(10_000, 32_000)
_handed_out: set[int] = set()


def free_port(preferred: int | None = None) -> int:
    """`preferred` if it is free, else another. No port is given twice."""
    candidates = random.SystemRandom().sample(_CANDIDATES, 200)
    for port in [preferred, *candidates] if preferred else candidates:
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port
    raise OSError("no free port on loopback")


def is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


@cache
def claim(port: int) -> socket.socket | None:
    """Keeps other stacks off a port while this process lives, or gives None if one has it already.

    A service binds its port seconds after that was chosen. The UDP port of the same number is the lock.
    """
    lock = socket.socket(type=socket.SOCK_DGRAM)
    try:
        lock.bind(("127.0.0.1", port))
    except OSError:
        lock.close()
        return None
    return lock
