"""Free ports on loopback."""

import random
import socket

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
