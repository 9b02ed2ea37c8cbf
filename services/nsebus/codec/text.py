"""A feed's bytes as text."""

import io
import json

import ftfy


def decode_text(data: bytes) -> str:
    """UTF-8, else Windows-1252. Never fails."""
    if data.isascii():  # nearly all is, and guessing takes as long as decoding a whole file's records
        return data.decode()
    _, encoding = ftfy.guess_bytes(b"\n" + data)  # the line feed rules out UTF-16 and MacRoman
    return data.decode(encoding.removeprefix("sloppy-"), "replace")


def decode_document(data: bytes) -> str:
    """A text file, which a spreadsheet may have saved again, with its line ends turned into LF."""
    encoding = json.detect_encoding(data)  # UTF-8, UTF-16 or UTF-32, with a byte-order mark or without
    text = decode_text(data) if encoding == "utf-8" else data.decode(encoding, "replace")
    lines = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return lines.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
