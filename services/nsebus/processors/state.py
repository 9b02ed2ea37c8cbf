"""The stored form of a shard's state: compressed JSON parts, end to end, cut into chunks under a manifest."""

import json
import zlib
from collections.abc import Iterator, Mapping

import structlog

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.core.jobs import Job
from nsebus.core.progress import Progress
from nsebus.processors.rebuilding.rebuild import ShardLog
from nsebus.processors.topology import Parts

log = structlog.get_logger(__name__)

VERSION = 2
CHUNK_BYTES = 512 << 10
MANIFEST = "manifest"


def to_records(parts: Parts) -> Iterator[tuple[str, bytes]]:
    """Keys and values. Each save uses the same keys, so that compaction clears the one before."""
    whole = b"".join(parts.values())
    starts = range(0, len(whole), CHUNK_BYTES)
    for number, start in enumerate(starts):
        yield str(number), whole[start : start + CHUNK_BYTES]
    sizes = {name: len(part) for name, part in parts.items()}
    manifest = {"version": VERSION, "chunks": len(starts), "crc32": zlib.crc32(whole), "parts": sizes}
    yield MANIFEST, json.dumps(manifest).encode()


def from_records(records: Mapping[str, bytes]) -> Parts:
    try:
        manifest = json.loads(records[MANIFEST])
        if manifest["version"] > VERSION:
            raise SetupError(f"the processors' state is in format {manifest['version']}; upgrade nsebus")
        whole = b"".join(records[str(number)] for number in range(manifest["chunks"]))
        intact = zlib.crc32(whole) == manifest["crc32"]
    except (KeyError, ValueError, TypeError):
        intact = False
    if not intact:
        raise DataError(Reason.CHECKSUM, "the processors' saved state is damaged")
    parts = {}
    start = 0
    for name, size in manifest["parts"].items():
        parts[name] = whole[start : start + size]
        start += size
    return parts


def load_state(shard_log: ShardLog, job: Job, said: Progress) -> Parts:
    """Damaged state is left aside, and the shard makes it again from its inputs."""
    start, stop = said.state
    if start >= stop:
        return {}
    topic = job.state.name
    kept = shard_log.kept([topic])[topic]
    records = shard_log.read(topic, range(max(start, kept.start), min(stop, kept.stop)))
    try:
        return from_records({(r.key() or b"").decode(errors="replace"): r.value() or b"" for r in records})
    except DataError as error:
        log.warning(f"{error}, so it is made again from the decoded topics", job=job.name)
        return {}
