"""Lists a capture's codes, so that a person can name Corporate v2's unpublished ones."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from nsebus.base.errors import DataError
from nsebus.base.settings import Source
from nsebus.bus.raw import Raw
from nsebus.codec.frames import OVERHEAD, framing_of
from nsebus.codec.recognition import Recogniser
from nsebus.feeds import corporate_v2

_WORDS = re.compile(rb"[ -~]{3,}")
_PAN = re.compile(r"[A-Z]{5}[0-9]{4}[A-Z]")
_SAMPLES = 3


@dataclass
class CodeCount:
    """The messages of one code and length, with text from the first few."""

    code: int
    length: int
    name: str | None
    count: int
    samples: list[str]


def take_census(raws: Iterable[Raw], name: str, source: Source) -> list[CodeCount]:
    entries: dict[tuple[int, int], CodeCount] = {}
    recognise, framing = Recogniser(name, source), framing_of(source.feed)
    for raw in raws:
        with suppress(DataError):  # inspect without --census reports the damage
            for message in framing.messages(framing.resized(raw.data)):
                known, key = recognise(message), (message.code, len(message.wire))
                entry = entries.setdefault(
                    key, CodeCount(*key, None if known.unknown else known.label, 0, [])
                )
                entry.count += 1
                if len(entry.samples) < _SAMPLES and message.data:
                    entry.samples.append(_sample(message.data, keep_pan=source.keep_pan))
    return [entries[key] for key in sorted(entries)]


def _sample(data: bytes, *, keep_pan: bool) -> str:
    text = " | ".join(" ".join(word.decode().split())[:48] for word in _WORDS.findall(data)[:8])
    return text if keep_pan else _PAN.sub("*" * 10, text)


def report(entries: list[CodeCount], name: str, source: Source) -> Iterator[str]:
    """Valid TOML: the listing is in comments, above the block to fill in."""
    yield f"# {'code':>6} {'length':>7} {'count':>9}  message"
    for entry in entries:
        yield f"# {entry.code:>6} {entry.length:>7} {entry.count:>9}  {entry.name or _guess(entry, source)}"
        yield from (f"#{'':>29}{sample}" for sample in entry.samples)
    if not source.spec.names_its_codes:
        return
    yield from ("", f"[sources.{name}]", f'feed = "{source.feed}"', "", f"[sources.{name}.codes]")
    named: set[str] = set()
    for entry in entries:
        if entry.name and entry.name not in named:
            named.add(entry.name)
            yield f"{entry.name} = {entry.code}"
        elif entry.name is None:
            yield f"# NAME = {entry.code}  # {_guess(entry, source)}"


def _guess(entry: CodeCount, source: Source) -> str:
    names = corporate_v2.names_of_size(entry.length - OVERHEAD) if source.spec.names_its_codes else []
    return f"one of {', '.join(names)}" if names else "unknown"
