"""A prefix's manifest: the settings that its topics were made with, which every service must share."""

import json
from typing import Any

from confluent_kafka import Message

from nsebus.base.errors import SetupError
from nsebus.bus.catalogue import MANIFEST
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import GAP
from nsebus.bus.reading import read_topic
from nsebus.bus.strays import pass_over_message
from nsebus.core.writing import write_record

MANIFEST_VERSION = 1
_WAY_OUT = "put that setting back, or move to a new prefix with nsebus restore --from"


def read_manifest(bus: Bus) -> dict[str, Any] | None:
    """The first one written stands, so that two first services cannot both be right."""
    first = None
    for message in read_topic(bus, bus.topic(MANIFEST.name)):
        match _parse(message):
            case {"version": 1, "partitions": int(), "schema_ids": "bundled" | "registry"} as manifest if (
                _is_witness(manifest.get("witness"))
            ):
                first = first or manifest
            # Other programs' JSON has a `version` too, and must not stop a prefix that is in use.
            case {"version": int(version)} as manifest if version > MANIFEST_VERSION and (
                first is None or "partitions" in manifest or message.key() == message.value()
            ):
                raise SetupError(
                    f"the topics under {bus.settings.prefix} were made by a newer nsebus, says offset "
                    f"{message.offset()} of {message.topic()}; upgrade this one"
                )
            case _:
                pass_over_message(message, "it is no manifest")
    return first


def check_manifest(bus: Bus) -> None:
    recorded = read_manifest(bus)
    prefix = bus.settings.prefix
    if recorded is None:
        raise SetupError(f"the topics under {prefix} are not all made; run nsebus topics")
    if recorded["partitions"] != bus.settings.partitions:
        raise SetupError(
            f"the topics under {prefix} were made with partitions = {recorded['partitions']}, "
            f"not {bus.settings.partitions}; {_WAY_OUT}"
        )
    if recorded["schema_ids"] != bus.schemas.origin:
        made = "with" if recorded["schema_ids"] == "registry" else "without"
        raise SetupError(f"the topics under {prefix} were made {made} registry.url; {_WAY_OUT}")
    witness = recorded.get("witness")
    if witness and bus.schemas.name_of(witness["id"]) != witness["name"]:
        raise SetupError(
            f"the topics under {prefix} were made with another registry than {bus.settings.registry.url}, "
            f"or it has lost its schemas; {_WAY_OUT}"
        )


def write_manifest(bus: Bus) -> None:
    manifest: dict[str, Any] = {
        "version": MANIFEST_VERSION,
        "partitions": bus.settings.partitions,
        "schema_ids": bus.schemas.origin,
    }
    if bus.settings.registry.url:  # a registry may change its address, so it is known by one of its ids
        schema_id = bus.schemas.id_of(GAP.name)
        manifest["witness"] = {"id": schema_id, "name": bus.schemas.name_of(schema_id)}
    value = json.dumps(manifest).encode()
    # Its own key, so that compaction keeps a rival's from replacing it.
    write_record(bus, bus.topic(MANIFEST.name), value, value)


def _parse(message: Message) -> Any:
    try:
        return json.loads(message.value() or b"")
    except (ValueError, RecursionError):
        return None


def _is_witness(witness: Any) -> bool:
    return witness is None or (isinstance(witness, dict) and {"id", "name"} <= witness.keys())
