"""Chooses what reads a source. SSH is imported only where it is used, since it weighs on memory."""

from collections.abc import Callable
from functools import partial

from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.receiver.notices import Send
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.multicast import MulticastTransport
from nsebus.receiver.streams.tcp import TcpTransport


def check_receivable(name: str, source: Source) -> None:
    if not source.has_receiver:
        setting = "folder" if source.arrives_by == "folder" else "addresses"
        raise SetupError(f"{name} has nowhere to receive from; set sources.{name}.{setting}")


def readers_for(recorder: Recorder, max_file_bytes: int, announce: Send) -> list[Callable[[], None]]:
    """Each runs in a thread of its own until `recorder.stopping`."""
    source = recorder.source
    if source.arrives_by == "tcp":
        return [TcpTransport(recorder).run]
    if source.arrives_by != "multicast":
        from nsebus.receiver.files.transport import FileTransport

        return [FileTransport(recorder, max_file_bytes).run]
    if source.attachments:
        from nsebus.receiver.files.attachments import AttachmentFetcher

        fetcher = AttachmentFetcher(recorder, source.attachments, max_file_bytes)
        return [
            MulticastTransport(recorder, fetcher.note).run,
            fetcher.fetch,
            partial(fetcher.announce, announce),
        ]
    return [MulticastTransport(recorder).run]
