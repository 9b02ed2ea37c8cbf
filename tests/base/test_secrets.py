"""A secret in the wrong place is refused and never shown, and what nsebus stores is private."""

import stat

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, parse_settings
from nsebus.base.settings.root import home as private_home
from nsebus.base.text import suggest

MISPLACED = [
    {"archive": {"location": "s3://KEY:hunter2@bucket"}},
    {"archive": {"location": "s3://KEY:a/hunter2@bucket/nse"}},
    {"archive": {"location": "s3://hunter2@bucket"}},
    {"archive": {"location": "KEY:hunter2@bucket"}},
    {"archive": {"location": "s3://bucket/nse?secret_key=hunter2"}},
    {"archive": {"endpoint": "https://KEY:a/hunter2@localhost"}},
    {"archive": {"endpoint": "hunter2@localhost"}},
    {"registry": {"url": "https://me:hunter2@localhost"}},
    {"kafka": {"bootstrap_servers": "a:1,me:hunter2@localhost:9092"}},
    {"kafka": {"options": {"https": {"proxy": "http://me:hunter2@localhost"}}}},
    {"sources": {"snapshot": {"addresses": ["sftp://me:hunter2@localhost"]}}},
    {"sources": {"snapshot": {"addresses": ["hunter2@localhost:22"]}}},
    {"sources": {"snapshot": {"folder": "sftp://me:hunter2@localhost/CM01"}}},
    {"sources": {"corporate-v2": {"attachments": {"root": "sftp://me:hunter2@localhost"}}}},
]


@pytest.mark.parametrize("data", MISPLACED, ids=str)
def test_credentials_in_an_address(data):
    with pytest.raises(SetupError, match="holds credentials") as refusal:
        parse_settings(data)
    with pytest.raises(ValueError, match="holds credentials") as invalid:
        Settings(**data)
    assert "hunter2" not in f"{refusal.value} {invalid.value}"


@pytest.mark.parametrize("location", ["/srv/me@desk", "file:///srv/me@desk", "s3://bucket/me@desk?region=x"])
def test_a_folder_may_have_an_at_sign(location):
    assert parse_settings({"archive": {"location": location}}).archive.location == location


def test_a_password_in_place_of_its_variables_name():
    source = parse_settings({"sources": {"fo": {"password_env": "hunter2"}}}).source("fo")
    with pytest.raises(SetupError, match="the variable that password_env names") as refusal:
        source.password("fo")
    assert "hunter2" not in str(refusal.value)


def test_home_is_private_whether_it_is_new_or_not(home, monkeypatch):
    home.chmod(0o755)
    assert stat.S_IMODE(private_home().stat().st_mode) == 0o700
    monkeypatch.setenv("NSEBUS_HOME", str(home / "new"))
    assert stat.S_IMODE(private_home().stat().st_mode) == 0o700


def test_a_feeds_escape_codes_reach_no_message():
    assert suggest("TCS", ["TCS\x1b[2J"]).isprintable()
    assert str(SetupError("\x1b]0;title\x07\x9b")).isprintable()
