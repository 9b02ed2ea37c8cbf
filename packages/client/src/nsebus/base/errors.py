"""Errors, split by what the caller should do. Each message is one line: the cause, then the remedy."""

from enum import StrEnum

from nsebus.base.text import printable


class NsebusError(Exception):
    """The root of every error that nsebus raises on purpose."""

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote a feed's text, or a file's name


class SetupError(NsebusError):
    """A person must change something; trying again will not help."""


class UnavailableError(NsebusError):
    """Something did not answer; trying again later may help."""


class IncompleteError(NsebusError):
    """The answer would lack something, or be wrong. `partial=True` takes what there is."""


class Reason(StrEnum):
    """Why bytes became a dead letter."""

    BAD_FIELD = "BAD_FIELD"
    BAD_FRAME = "BAD_FRAME"
    CHECKSUM = "CHECKSUM"
    CONFLICT = "CONFLICT"
    DECOMPRESSION = "DECOMPRESSION"
    STALE_DATE = "STALE_DATE"
    TOO_LARGE = "TOO_LARGE"
    TOO_LONG = "TOO_LONG"
    TRUNCATED = "TRUNCATED"
    UNKNOWN_CODE = "UNKNOWN_CODE"
    WRONG_FEED = "WRONG_FEED"


class DataError(NsebusError):
    """These bytes cannot be decoded; set them aside and go on."""

    def __init__(self, reason: Reason, explanation: str) -> None:
        super().__init__(explanation)
        self.reason = reason
