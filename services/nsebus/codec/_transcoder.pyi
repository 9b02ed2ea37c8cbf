from collections.abc import Container, Mapping, Sequence

from nsebus.codec.conflicts import Comparison
from nsebus.codec.sequences import Run

class Program:
    published: int
    def __init__(
        self,
        topic: str,
        frame: bytes,
        widths: Sequence[int],
        gaps: Sequence[int],
        steps: list[tuple[str, int, bool, int, bytes]],
        naming: str,
        name_cell: int,
        token_cell: int,
        stamp_cell: int,
        fewest_cells: int,
    ) -> None: ...
    def give_file_cell(self, cell: bytes) -> None:
        """Sets a Snapshot record's last cell, which is the same throughout a file."""

class Transcoder:
    named_shard: int
    """The shard of the message just declined, if only its owner got that far; else 0."""
    repeats: int
    taken: int
    """The messages that the last `run_batch` stepped over, whichever shard they are of."""
    repeated: int
    """The repeats among those."""
    def __init__(
        self,
        outputs: list[tuple[str, bytes, bytes, int]],
        source: bytes,
        partitions: int,
        time_offset: int,
        keep_tests: bool,
        date_templates: Sequence[bytes],
    ) -> None: ...
    def own(self, shards: Container[int]) -> None: ...
    def begin(self, trade_date: int, epoch_pivot: int, ts_recv: int, raw_offset: int) -> None: ...
    def mark_sessions(self, sessions: Mapping[str, int]) -> None: ...
    def number(self, sequence: int | None, late: bool, gaps: int) -> None: ...
    def one(self, program: Program, data: bytes) -> bool: ...
    def run_batch(
        self,
        programs: dict[int, Program],
        payload: bytes,
        start: int,
        run: Run,
        gaps: int,
        received: dict[int, int],
        comparison: Comparison | None = None,
    ) -> int: ...
    def run_records(
        self,
        programs: dict[int, Program],
        securities: dict[int, bytes],
        indices: dict[int, bytes | None],
        data: bytes,
        start: int,
        stop: int,
    ) -> int: ...
    def run_lines(
        self, programs: dict[int, Program], separator: int, text: bytes, start: int, stop: int
    ) -> int: ...
