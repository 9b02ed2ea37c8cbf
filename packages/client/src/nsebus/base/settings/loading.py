"""Reads the settings, and says in one line what is wrong with them."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from nsebus.base.errors import SetupError
from nsebus.base.files import read_text
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.base.settings.remembered import SettingsFile
from nsebus.base.settings.root import Settings
from nsebus.base.text import suggest
from nsebus.feeds.catalogue import FEEDS

_ENV_PREFIX = "NSEBUS_"
_TOP_LEVEL_VALUES = ("prefix", "partitions")
_SECRET_KEY = re.compile(r"(password|passphrase|secret|key\.pem|jaas\.config)$", re.IGNORECASE)


def load_settings(path: Path | str | None = None) -> Settings:
    """The settings as the commands read them: a file, with the environment laid over it.

        history(topics.BARS_1D, settings=load_settings("staging.toml"))

    Args:
        path: The default is the file that `NSEBUS_CONFIG` names, or that of `nsebus up`, or `nsebus.toml`.

    Raises:
        SetupError: The file cannot be read, or a setting is wrong. The message names it.
    """
    file = settings_file(path)
    data = _read_file(file.path) if file.path else {}
    if file.folder != _here():
        data = file.with_absolute_paths(data)
    for keys, value in _from_environment(os.environ):
        _overlay(data, keys, value)
    return parse_settings(data)


def settings_file(path: Path | str | None = None) -> SettingsFile:
    """`path`, else `NSEBUS_CONFIG`, else the file of the running `nsebus up`, else `./nsebus.toml`."""
    here = _here()
    named = path or os.environ.get("NSEBUS_CONFIG")
    if named:
        return SettingsFile(path=here / named, folder=here)
    default = here / "nsebus.toml"
    of_up = SettingsFile.remembered()
    if of_up and of_up.path and (of_up.folder == here or not default.exists()):
        if of_up.path.exists():
            return of_up
        raise SetupError(
            f"nsebus up was started with {of_up.path}, which is gone; put it back, or run nsebus down"
        )
    return SettingsFile(path=default if default.exists() else None, folder=here)


def _here() -> Path:
    try:
        return Path.cwd()
    except FileNotFoundError:  # it has been deleted
        return Path()


def parse_settings(data: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(data)
    except ValidationError as invalid:
        # A mistyped key also makes the right one look missing, so it is reported first.
        problem = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place = [str(part) for part in problem["loc"] if part != "[key]"]
    name = ".".join(place)
    if problem["type"] == "extra_forbidden":
        raise SetupError(f"unknown setting {name}; {suggest(place[-1], _keys_beside(place))}")
    if problem["type"] == "missing":
        raise SetupError(f"setting {name} is missing; add it")
    advice = problem["msg"].removeprefix("Value error, ").replace("tuple", "list")
    raise SetupError(f"setting {name} is wrong: {advice[0].lower()}{advice[1:]}")


def to_environment(settings: Settings) -> dict[str, str]:
    """An environment in which a child process loads exactly these settings."""
    inherited = {name: text for name, text in os.environ.items() if not _is_setting(name)}
    variables = {
        f"{_ENV_PREFIX}{name.upper()}": value if isinstance(value, str) else json.dumps(value)
        for name, value in settings.model_dump(mode="json", exclude_defaults=True).items()
    }
    return inherited | variables | {"NSEBUS_CONFIG": os.devnull}


def _is_setting(variable: str) -> bool:
    name = variable.removeprefix(_ENV_PREFIX).lower()
    looks_like_one = variable.startswith(_ENV_PREFIX) and ("__" in name or name in Settings.model_fields)
    return looks_like_one and variable != TOKEN_VARIABLE


def _read_file(file: Path) -> dict[str, Any]:
    try:
        data = tomllib.loads(read_text(file, "--config or NSEBUS_CONFIG"))
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{file} is not valid TOML: {error}; correct that line") from None
    except RecursionError:
        raise SetupError(f"{file} is nested too deeply; simplify it") from None
    for key in _dotted_keys(data):
        if key == "gateway.token":
            raise SetupError(f"{file} holds the secret {key}; use token_file or {TOKEN_VARIABLE} instead")
        if _SECRET_KEY.search(key):
            raise SetupError(f"{file} holds the secret {key}; use password_env or password_file instead")
    return data


def _dotted_keys(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in _dotted_keys(value))
        else:
            yield key


def _from_environment(environment: Mapping[str, str]) -> Iterator[tuple[list[str], Any]]:
    for variable, text in sorted(environment.items()):  # a section before its own keys
        if not variable.startswith(_ENV_PREFIX) or variable == TOKEN_VARIABLE:
            continue
        name = variable.removeprefix(_ENV_PREFIX).lower()
        if _is_setting(variable):
            try:
                yield name.split("__"), json.loads(text) if text.startswith(("[", "{")) else text
            except ValueError:
                raise SetupError(f'{variable} is not valid JSON; write a list as ["a", "b"]') from None
        elif near := difflib.get_close_matches(name, _SINGLE_UNDERSCORE_SLIPS, 1, 0.9):
            raise SetupError(f"unknown setting {variable}; did you mean {_SINGLE_UNDERSCORE_SLIPS[near[0]]}?")


def _overlay(table: dict[str, Any], keys: list[str], value: Any) -> None:
    # A variable's name has no hyphens and no letter case, though a source's name may.
    spelt = {key.lower().replace("-", "_"): key for key in (*FEEDS, *table)}
    key = spelt.get(keys[0], keys[0])
    if len(keys) == 1:
        table[key] = value
        return
    if not isinstance(table.get(key), dict):
        table[key] = {}
    _overlay(table[key], keys[1:], value)


def section_in(annotation: Any) -> type[BaseModel] | None:
    """The section that a setting's type holds, if it holds one."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def _keys_beside(place: list[str]) -> list[str]:
    section: type[BaseModel] = Settings
    for key in place[:-1]:
        if key in section.model_fields:
            section = section_in(section.model_fields[key].annotation) or section
    return list(section.model_fields)


# Other NSEBUS_ variables are left alone: they hold passwords, and Kubernetes adds some of its own.
_SINGLE_UNDERSCORE_SLIPS = {name: f"{_ENV_PREFIX}{name}".upper() for name in _TOP_LEVEL_VALUES} | {
    f"{section}_{key}": f"{_ENV_PREFIX}{section}__{key}".upper()
    for section, key in (("kafka", "bootstrap_servers"), ("registry", "url"), ("gateway", "token"))
}
