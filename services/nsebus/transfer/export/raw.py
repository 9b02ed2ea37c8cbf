"""Raw records as `ingest` takes them: batches end to end, or files in NSE's folders."""

import gzip
import os
import shutil
from collections.abc import Iterable
from itertools import count
from pathlib import Path, PureWindowsPath

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.base.settings import Feed
from nsebus.bus.raw import Raw
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.files import BHAVCOPY, CSV, MASTER, folder_name, parse_name
from nsebus.feeds.snapshot import INTERVAL_BY_FOLDER
from nsebus.transfer.replay.files import Assembler, WholeFile
from nsebus.transfer.replay.history import Notice

_TOP_FOLDERS = {MASTER: "SECURITY", BHAVCOPY: "BHAVCOPY", CSV: ""}
# `ingest` learns the file interval from this folder. One minute is the default, and needs none.
_PRODUCT_FOLDERS = {seconds: folder for folder, seconds in INTERVAL_BY_FOLDER.items() if seconds != 60}
_LONGEST_NAME = 255


def write_raw(output: Path, feed: Feed, raws: Iterable[Raw], notice: Notice) -> None:
    spec = SPECS[feed]
    if spec.is_files:
        _write_folder(output, raws, notice)
    else:
        _write_capture(output, raws, notice, mode=0o666 if spec.market else 0o600)  # filings hold PANs


def _write_capture(output: Path, raws: Iterable[Raw], notice: Notice, mode: int) -> None:
    days = set()
    with replacing(output) as draft:
        draft.touch(mode)
        with gzip.GzipFile(draft, "wb", 6) if output.suffix.lower() == ".gz" else draft.open("wb") as file:
            for raw in raws:
                days.add(raw.receipt.trade_date)
                file.write(raw.data)
    if len(days) > 1:
        notice(
            f"{output} holds {len(days)} trade dates, {min(days)} to {max(days)}, and ingest gives a capture "
            "one; export each with --date if it is to go back in"
        )


def _write_folder(output: Path, raws: Iterable[Raw], notice: Notice) -> None:
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise SetupError(f"{output} exists, and these files need a folder to themselves; give a new name")
    output = output.resolve()
    draft = output.with_name(f".{output.name[:200]}.{os.getpid()}.part")
    assembler = Assembler()
    draft.mkdir()
    try:
        for file in filter(None, map(assembler.add, raws)):
            place = _place_of(file)
            if place:
                _store(draft, place, file.content)
            else:
                notice(f"left out {file.name!r:.80}, which is not the name of one of NSE's files")
        for name in assembler.unfinished:
            notice(f"left out {name!r:.80}, which is not whole within the range")
        draft.replace(output)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _place_of(file: WholeFile) -> Path | None:
    name = PureWindowsPath(file.name).name  # it drops folders after either kind of slash
    known = parse_name(name)
    if known is None or not name.isprintable() or len(name.encode()) > _LONGEST_NAME:
        return None
    product = _PRODUCT_FOLDERS.get(file.receipt.file_interval or 0, "")
    return Path(product, _TOP_FOLDERS.get(known.kind, "DATA"), folder_name(file.receipt.trade_date), name)


def _store(root: Path, place: Path, content: bytes) -> None:
    """A name that comes again with other content goes where `ingest` reads it later."""
    for version in count(1):
        path = root / place if version == 1 else root / f"version-{version:03}" / place
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(content)
            return
        if path.read_bytes() == content:
            return
