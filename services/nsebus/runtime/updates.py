"""How `nsebus up` hands changed settings to a receiver, which must not be restarted for them."""

import json
import os
from pathlib import Path

import structlog

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.base.settings.loading import parse_settings
from nsebus.base.settings.root import Settings

log = structlog.get_logger(__name__)

VARIABLE = "NSEBUS_UPDATES_FILE"
VERSION = 1


def write_update(path: Path, settings: Settings) -> None:
    """Only the sources and the calendar, which can hold no secret."""
    shared = settings.model_dump(mode="json", include={"sources", "calendar"}, exclude_defaults=True)
    with replacing(path) as draft:
        draft.write_text(json.dumps({"version": VERSION, "settings": shared}), encoding="utf-8")


class Updates:
    """The file that the environment names, if it names one."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._path = os.environ.get(VARIABLE)
        self._seen: bytes | None = None

    def poll(self) -> Settings | None:
        """The sources and the calendar, if they have been written since the last call."""
        try:
            if not self._path or (text := Path(self._path).read_bytes()) == self._seen:
                return None
            self._seen = text
            update = json.loads(text)
            if update["version"] > VERSION:
                raise SetupError("they are in a newer format")
            settings = parse_settings(update["settings"])
        except OSError:
            return None
        except (ValueError, KeyError, SetupError) as error:
            log.warning("the changed settings need this receiver to be restarted", why=str(error))
            return None
        return settings if self._source in settings.sources else None  # else it is about to be stopped
