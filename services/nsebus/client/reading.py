"""Finds where a topic's past is, for `history`, and reads it."""

import warnings
from dataclasses import replace
from typing import Any

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings
from nsebus.bus.archive.columns import Columns, is_archived
from nsebus.bus.archive.formats import Checkpoint
from nsebus.bus.archive.kafka import TopicRead
from nsebus.bus.archive.query import Archived, Query, add_kafka, in_order_of_time, read_archive
from nsebus.bus.archive.store import Store
from nsebus.bus.catalogue import catalogue
from nsebus.bus.reader.spelling import unknown_names
from nsebus.bus.reader.stream import find_stream
from nsebus.client.options import Options, bus_of


def read_table(options: Options, name: str, query: Query) -> Any:
    settings = options["settings"] or Settings()
    try:
        stream = find_stream(bus_of(options), name)
    except (SetupError, UnavailableError) as error:
        return _from_archive_alone(settings, options.get("prefix") or settings.prefix, name, query, error)
    if not {"source", "trade_date"} <= set(stream.filtered_fields):
        raise SetupError(f"{stream.name} has no records by source and trade date; use subscribe")
    columns = Columns(replace(stream.topic, schema=stream.schema))
    selection = replace(query.selection, latest=stream.topic.compacted and not columns.has_versions)
    if len(query.dates) == 1:
        selection = replace(selection, trade_date=query.first_date)
    read = TopicRead(stream, columns, selection)
    store = _store(settings, stream.prefix) if is_archived(stream.topic) else None
    archived = read_archive(store, columns, query) if store else Archived(Checkpoint(), {})
    table = in_order_of_time(columns, add_kafka(read, archived, query), query)
    for warning in () if len(table) else unknown_names([read.plan]):
        warnings.warn(warning, stacklevel=3)
    return table


def _store(settings: Settings, prefix: str) -> Store | None:
    """Another prefix, such as a replay's, has no part in the archive that the settings name."""
    store = Store(settings.archive) if settings.archive.location else None
    label = store.read_label() if store else None
    return store if label and prefix in (label.prefix, settings.prefix) else None


def _from_archive_alone(settings: Settings, prefix: str, name: str, query: Query, error: Exception) -> Any:
    topic, store = catalogue(settings).get(name.removeprefix(f"{prefix}.")), _store(settings, prefix)
    if not (topic and store and store.days(topic.name)):
        raise error
    warnings.warn(f"this is only what has been archived, because {error}", stacklevel=4)
    columns = Columns(topic)
    files = read_archive(store, columns, query).files
    return in_order_of_time(columns, [file.table for file in files.values()], query)
