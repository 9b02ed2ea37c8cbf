"""The build backend of the `nsebus` package: setuptools, with the client taken from this checkout.

nsebus-client is on no index. So while pip plans an install from a checkout or a git URL, it is told where the
client is. A wheel may travel, so it names only the client's version.
"""

import re
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

CLIENT = Path(__file__).resolve().with_name("client")


def prepare_metadata_for_build_wheel(metadata_directory, config_settings=None):
    name = build_meta.prepare_metadata_for_build_wheel(metadata_directory, config_settings)
    metadata = Path(metadata_directory, name, "METADATA")
    text = metadata.read_text("utf-8")
    located = re.sub(r"(?m)^(Requires-Dist: nsebus-client)==.*", rf"\1 @ {CLIENT.as_uri()}", text)
    metadata.write_text(located, "utf-8")
    return name


def build_wheel(wheel_directory, config_settings=None, metadata_directory=None):
    return build_meta.build_wheel(wheel_directory, config_settings)


prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel


def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    return build_meta.build_editable(wheel_directory, config_settings)
