"""Commands use the settings file that `up` was started with."""

from pathlib import Path
from typing import get_args

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.base.settings.loading import section_in, settings_file
from nsebus.base.settings.remembered import PATH_KEY


@pytest.fixture
def elsewhere(tmp_path, home):
    """Another folder than the one in which `up --config live.toml` ran."""
    Path("live.toml").write_text('prefix = "live"\n[sources.snapshot]\nfolder = "drop"')
    (home / "run").mkdir()
    settings_file("live.toml").remember()
    (tmp_path / "elsewhere").mkdir()
    return tmp_path / "elsewhere"


def test_it_wins_over_the_default_file_only_where_up_ran(elsewhere, monkeypatch):
    for folder in (Path(), elsewhere):
        (folder / "nsebus.toml").write_text('prefix = "default"')
    assert (load_settings().prefix, load_settings("nsebus.toml").prefix) == ("live", "default")
    monkeypatch.chdir(elsewhere)
    assert load_settings().prefix == "default"


def test_its_relative_paths_start_where_up_ran(elsewhere, tmp_path, monkeypatch):
    monkeypatch.chdir(elsewhere)
    assert load_settings().sources["snapshot"].folder == tmp_path / "drop"


def test_once_it_is_gone_the_defaults_do_not_take_its_place_in_silence(elsewhere):
    Path("live.toml").unlink()
    with pytest.raises(SetupError, match=r"live\.toml, which is gone"):
        load_settings()


def test_every_setting_that_is_a_path_is_known_for_one_by_its_name():
    def is_path(annotation):
        return annotation is Path or any(map(is_path, get_args(annotation)))

    def fields(section):
        for name, field in section.model_fields.items():
            inner = section_in(field.annotation)
            yield from fields(inner) if inner else [(name, is_path(field.annotation))]

    misjudged = [name for name, is_one in fields(Settings) if bool(PATH_KEY.fullmatch(name)) != is_one]
    assert misjudged == ["location"]  # the archive's is text, since it is a folder or a URL
