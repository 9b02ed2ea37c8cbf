"""A relay to the real broker, which makes it refuse a topic's first write as a leader not yet ready would."""

import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

from nsebus.base.settings.section import split_address

_PRODUCE = b"\0\0"
_HELD_SECONDS = 0.5


class _Relay:
    def __init__(self, broker, listener, topic):
        self.refused = threading.Event()
        self._broker, self._listener = split_address(broker), listener
        self._name, self._wrong_name = topic.encode(), topic.encode()[:-1] + b"_"
        host, port = listener.getsockname()
        self.address = f"{host}:{port}"
        self._theirs = self._broker[0].encode() + self._broker[1].to_bytes(4)
        self._ours = self._broker[0].encode() + port.to_bytes(4)

    def serve(self):
        with suppress(OSError):
            while True:
                client, broker = self._listener.accept()[0], socket.create_connection(self._broker)
                for way in ((client, broker, self._request), (broker, client, self._response)):
                    threading.Thread(target=_pass_on, args=way, daemon=True).start()

    def _request(self, frame):
        if frame.startswith(_PRODUCE) and self._name in frame and not self.refused.is_set():
            self.refused.set()
            time.sleep(_HELD_SECONDS)  # a client that does not wait for the answer sends more meanwhile
            return frame.replace(self._name, self._wrong_name, 1)
        return frame

    def _response(self, frame):
        """Metadata names the relay as the broker, so that clients stay with it."""
        return frame.replace(self._wrong_name, self._name).replace(self._theirs, self._ours)


def _pass_on(source, target, alter):
    with source, suppress(OSError), source.makefile("rb") as frames:
        while size := frames.read(4):
            target.sendall(size + alter(frames.read(int.from_bytes(size))))
        target.shutdown(socket.SHUT_WR)


@contextmanager
def refusing_first_write(bus, topic):
    """Gives the bus as it is through the relay. `topic` has no prefix."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(listener.shutdown, socket.SHUT_RDWR)
        relay = _Relay(bus.servers, listener, bus.topic(topic))
        threading.Thread(target=relay.serve, daemon=True).start()
        kafka = bus.settings.kafka.model_copy(update={"bootstrap_servers": relay.address})
        yield type(bus)(bus.settings.model_copy(update={"kafka": kafka}))
        assert relay.refused.is_set()
