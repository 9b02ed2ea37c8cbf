"""`attachment`: the file that came with an announcement."""

import hashlib
from datetime import date, timedelta
from os import PathLike
from typing import Any

from nsebus.base.clock import start_of
from nsebus.base.errors import IncompleteError, SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.bus.status import ATTACHMENT
from nsebus.client.options import Options
from nsebus.client.tables import catalogue_of
from nsebus.reader.attachments import archive_path, read_from_kafka
from nsebus.reader.days import DayCatalogue
from nsebus.reader.selection import Selection


class NoAttachmentError(SetupError):
    """No such file was fetched from NSE."""


def attachment(
    announcement: Any,
    *,
    archive: str | PathLike[str] | None = None,
    servers: str | None = None,
    prefix: str | None = None,
    settings: Settings | None = None,
) -> bytes:
    """The file that came with an announcement, from the archive or from Kafka.

        for told in subscribe(topics.ATTACHMENT):
            if told.state == "FETCHED":
                pdf = attachment(told)

    Args:
        announcement: A record of `topics.CORPORATE_ANNOUNCEMENT` or of `topics.ATTACHMENT`.
        archive: A folder or an S3 URL to read alone, with no Kafka.
        servers, prefix, settings: Where the topics and the archive are, if not where the settings say.

    Returns:
        The file's bytes, which have matched the digest that the receiver took.

    Raises:
        SetupError: The announcement has no attachment, or it has not been fetched.
        IncompleteError: It was fetched, but is now in neither Kafka nor the archive.
        UnavailableError: Kafka does not answer.
    """
    options = Options(servers=servers, prefix=prefix, settings=settings or load_settings())
    return read_attachment(
        catalogue_of(options, archive, is_partial=False),
        announcement.source,
        announcement.trade_date,
        announcement.attachment,
        announcement.sequence,
    )


def read_attachment(
    catalogue: DayCatalogue, source: str, trade_date: date, name: str | None, sequence: int | None = None
) -> bytes:
    """With no `sequence`, a name that was used twice that day means its later file."""
    from nsebus.reader.history import Query, read_history  # pyarrow is slow to import

    start = start_of(trade_date)
    query = Query(Selection(source=source), start, start + timedelta(days=1))
    fetched = [
        row
        for row in read_history(catalogue, ATTACHMENT.name, query).table.to_pylist()
        if (row["attachment"], row["state"]) == (name, "FETCHED") and sequence in (None, row["sequence"])
    ]
    if not fetched:
        raise NoAttachmentError(
            f"no attachment {name!r} of {source} on {trade_date} was fetched; the attachment topic says why"
        )
    told = max(fetched, key=lambda row: (row["sequence"], row["chunk_offset"] is not None))
    content = _from_archive(catalogue, trade_date, told["sha256"])
    if content is None and catalogue.bus and told["chunk_offset"] is not None:
        content = read_from_kafka(catalogue.bus, told["chunk_offset"], told["sha256"])
    if content is None:
        raise IncompleteError(
            f"the attachment {name!r} of {source} on {trade_date} is in neither Kafka nor the archive; "
            f"look for {told['path']} on the machine of the receiver {told['receiver']}"
        )
    return content


def _from_archive(catalogue: DayCatalogue, trade_date: date, sha256: str) -> bytes | None:
    content = catalogue.store.read_bytes(archive_path(trade_date, sha256)) if catalogue.store else None
    return content if content is not None and hashlib.sha256(content).hexdigest() == sha256 else None
