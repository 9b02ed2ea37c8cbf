"""`[sources.NAME.messages.CODE]`: how a source's messages differ from the specification."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from nsebus.base.settings.layouts import changed
from nsebus.base.settings.section import Section
from nsebus.base.text import suggest
from nsebus.feeds.layout import Layout
from nsebus.feeds.spec import BHAVCOPY, FeedSpec


def _paths(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, bool):
            raise ValueError(f"{key} needs a number of bytes")
        if isinstance(value, dict):  # what TOML makes of an unquoted `leg1.symbol`
            yield from ((f"{key}.{path}", number) for path, number in _paths(value))
        else:
            yield key, value


def _flattened(table: Any) -> Any:
    return dict(_paths(table)) if isinstance(table, dict) else table


BytesByField = Annotated[dict[str, Annotated[int, Field(ge=0, le=16_384)]], BeforeValidator(_flattened)]


class MessageChange(Section):
    """One message, named by its code, or by the last part of its topic to mean every code of that topic."""

    like: str | None = None
    """The known message whose layout and topic this code has."""
    widths: BytesByField = Field(default_factory=dict)
    """The new width of each field that has changed, in bytes. 0 means that it is no longer sent."""
    skip_after: BytesByField = Field(default_factory=dict)
    """How many new bytes, or Stock Wise cells, follow each field. `header` means before the first field."""
    ignore: bool = False
    """Count the message and publish nothing. It makes no dead letter and no gap."""
    stream: str | None = None
    """Corporate: the stream whose numbers an ignored new code uses. By default that is inferred."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.ignore and (self.like or self.widths or self.skip_after):
            raise ValueError(
                "an ignored message has no layout; remove ignore, or like, widths and skip_after"
            )
        if self.stream and not self.ignore:
            raise ValueError("only an ignored message needs a stream; remove it")
        return self


@dataclass(frozen=True)
class MessageType:
    """What one code stands for on one source."""

    specified_as: str
    """The specification's code for it. This is its own code, unless a `like` setting gives another."""
    layouts: Mapping[int, Layout]
    """By size. Empty only for an ignored code that the specification lacks."""
    is_ignored: bool = False
    stream: str | None = None

    def layout_for(self, size: int) -> Layout:
        """The longest version that fits in so many bytes, else the shortest."""
        fitting = (each for each in self.layouts if each <= size)
        return self.layouts.get(size) or self.layouts[max(fitting, default=min(self.layouts))]


def message_types(
    spec: FeedSpec, changes: Mapping[str, MessageChange], codes: Mapping[Any, int]
) -> dict[str, MessageType]:
    """A source's messages by code. Raises ValueError for a change that cannot be followed."""
    catalogue = _Catalogue(spec, {str(code): name for name, code in codes.items()})
    # A new code follows the changes to the message that it is like, so those come first.
    for key, change in sorted(changes.items(), key=lambda item: item[1].like is not None):
        try:
            catalogue.apply(key, change)
        except ValueError as error:
            raise ValueError(f"in messages.{key}, {error}") from None
    return catalogue.types


class _Catalogue:
    def __init__(self, spec: FeedSpec, named_codes: Mapping[str, str]) -> None:
        self._spec = spec
        self._named_codes = named_codes
        self.types = {
            label: MessageType(label, {each.size: each for each in spec.versions(label)})
            for label in spec.messages
        }
        self._current = {label: spec.current_versions(label) for label in spec.messages}
        self._names: dict[str, list[str]] = {}
        for label, layout in spec.messages.items():
            self._names.setdefault(layout.topic.rpartition(".")[2], []).append(label)
        self._names |= {label.lower(): [label] for label in spec.messages}
        self._done: set[str] = set()

    def apply(self, key: str, change: MessageChange) -> None:
        streams = self._spec.streams
        if change.stream and change.stream not in streams:
            remedy = suggest(change.stream, streams) if len(streams) > 1 else "remove it"
            raise ValueError(f"{self._spec.name} has no stream {change.stream!r}; {remedy}")
        known = self._labels(key)
        if not (known or change.like or change.ignore):
            raise ValueError(
                f"the message is not known, and has neither like nor ignore; {self._nearest(key)}"
            )
        for label in known or [self._new_label(key)]:
            if label in self._done:
                raise ValueError(f"{label} is changed a second time; keep one table for it")
            self._done.add(label)
            if change.ignore:
                kind = self.types.get(label) or MessageType(label, {})
                self.types[label] = replace(kind, is_ignored=True, stream=change.stream)
            else:
                self._change(label, self._model(change.like) if change.like else label, change)

    def _change(self, label: str, model: str, change: MessageChange) -> None:
        kind = self.types[model]
        before = self._current[model]
        if (label == BHAVCOPY) != (model == BHAVCOPY):
            raise ValueError("a bhavcopy's line and a binary record are not alike; remove like")
        after = self._current[label] = changed(self._spec, before, change.widths, change.skip_after)
        # The lengths known before still decode, as earlier days need, if there is a fixed length to go by.
        layouts = {} if self._spec.is_rows or "text_length" in before[0].cells else dict(kind.layouts)
        for old, new in zip(before, after, strict=True):
            if new is after[-1] or new.size == old.size or new.size not in layouts:
                layouts[new.size] = new
        self.types[label] = MessageType(kind.specified_as, layouts)

    def _labels(self, key: str) -> list[str]:
        return self._names.get(self._named_codes.get(key, key).lower().replace("_", "-"), [])

    def _model(self, like: str) -> str:
        labels = self._labels(like)
        if not labels:
            raise ValueError(
                f"like names {like!r}, which is no {self._spec.name} message; {self._nearest(like)}"
            )
        if len(labels) > 1:
            raise ValueError(f"like names {like!r}, which has several codes; use {' or '.join(labels)}")
        return labels[0]

    def _new_label(self, key: str) -> str:
        spec = self._spec
        if spec.has_lettered_codes and re.fullmatch("[A-Za-z]{2}", key):
            label = key.upper()
        elif not spec.is_rows and re.fullmatch("[0-9]{1,5}", key) and int(key) < 1 << 16:
            label = str(int(key)) if spec.is_files else spec.batches.label(int(key))
        else:
            form = "two letters" if spec.has_lettered_codes else "a number below 65536"
            raise ValueError(f"the name is not known, and a new code is {form}; {self._nearest(key)}")
        if (
            not spec.is_files
            and spec.batches.code(label) in spec.batches.control_codes - spec.batches.ignored_codes
        ):
            raise ValueError(
                "the code is that of a heartbeat or a login, which cannot change; remove the table"
            )
        return label

    def _nearest(self, word: str) -> str:
        spelt = word.upper() if len(word) == 2 else word.lower()
        return suggest(spelt, {*self._spec.messages, *(name for name in self._names if len(name) > 2)})
