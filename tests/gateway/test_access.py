"""Who may ask, and where the token comes from."""

import time
from datetime import timedelta
from pathlib import Path

import jwt
import pytest
from starlette.datastructures import Headers

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, load_settings, parse_settings
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.base.settings.loading import to_environment
from nsebus.gateway.access import Access
from nsebus.gateway.records import Refusal
from nsebus.gateway.tokens import Caller, issue, revoke

SECRET = "a secret that is long enough to sign with"
NO_FILE = Path("no-such-file")
HOUR = timedelta(hours=1)


def status_of(path, token, **headers):
    try:
        Access(token, NO_FILE).admit(
            path, Headers({name.replace("_", "-"): v for name, v in headers.items()})
        )
    except Refusal as refusal:
        return refusal.status
    return 200


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"host": "127.0.0.1:8080"}, 200),
        ({"host": "[::1]:8080"}, 200),
        ({"host": "localhost:9000", "origin": "http://localhost:9000"}, 200),
        ({}, 403),
        ({"host": "127.0.0.1:8080", "x_forwarded_for": "192.0.2.7"}, 403),
        ({"host": "127.0.0.1:8080", "x_forwarded_proto": "https"}, 403),
        ({"host": "127.0.0.1:8080", "forwarded": "for=192.0.2.7"}, 403),
        ({"host": "127.0.0.1:8080", "x_real_ip": "192.0.2.7"}, 403),
        ({"host": "127.0.0.1:8080", "via": "1.1 proxy"}, 403),
        ({"host": "other.example"}, 403),
        ({"host": "127.0.0.1.other.example"}, 403),
        ({"host": "[::1"}, 403),
        ({"host": "localhost:8080", "origin": "null"}, 403),
        ({"host": "localhost:8080", "origin": "http://localhost:3000"}, 403),
    ],
)
def test_with_no_token_only_this_machines_names_and_the_page_itself_are_served(headers, status):
    assert status_of("/v1/latest", None, **headers) == status_of("/", None, **headers) == status


def test_with_a_token_data_needs_it_under_any_name_and_the_page_does_not():
    def statuses(name, *texts):
        return [status_of("/v1/stream", "secret", host="feeds.example", **{name: text}) for text in texts]

    assert statuses("authorization", "bearer secret", "Bearer secre", "Bearer é", "secret") == [
        200,
        *[401] * 3,
    ]
    assert statuses("sec_websocket_protocol", "nsebus, bearer.c2VjcmV0", "nsebus, bearer.") == [200, 401]
    assert status_of("/", "secret", host="feeds.example") == 200


def test_only_a_token_opens_it_to_other_machines():
    Access(None, NO_FILE).check_host("localhost")
    Access("secret", NO_FILE).check_host("0.0.0.0")
    for host in ("0.0.0.0", "::", "feeds.example"):
        with pytest.raises(SetupError, match=TOKEN_VARIABLE):
            Access(None, NO_FILE).check_host(host)


def test_the_token_reaches_a_child_but_is_in_no_dump_of_the_settings(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "{secret")
    settings = load_settings()

    assert settings == Settings()
    assert settings.gateway.token() == to_environment(settings)[TOKEN_VARIABLE] == "{secret"


def test_a_token_in_the_wrong_place_is_refused(tmp_path, monkeypatch):
    file = tmp_path / "token"
    gateway = parse_settings({"gateway": {"token_file": file}}).gateway
    file.write_text("secret\r\n")
    assert gateway.token() == "secret"
    file.write_text("\n")
    with pytest.raises(SetupError, match="is empty"):
        gateway.token()
    file.write_text('[gateway]\ntoken = "secret"')
    with pytest.raises(SetupError, match="use token_file"):
        load_settings(file)
    monkeypatch.setenv("NSEBUS_GATEWAY_TOKEN", "secret")
    with pytest.raises(SetupError, match=f"did you mean {TOKEN_VARIABLE}"):
        load_settings()


def signed(secret=SECRET, algorithm="HS256", **changes):
    """As a login service would."""
    claims = {"sub": "desk", "sources": ["fo"], "exp": time.time() + 60} | changes
    return jwt.encode({name: claim for name, claim in claims.items() if claim is not None}, secret, algorithm)


@pytest.mark.parametrize(
    "token", [issue(SECRET, "desk", ["fo"], HOUR), signed(iat=4e9, exp=4e9)], ids=["ours", "theirs"]
)
def test_a_clients_token_sees_only_its_sources(token):
    caller = Access(SECRET, NO_FILE).holder_of(token)

    assert (caller.name, caller.may_see(None), caller.may_see("fo")) == ("desk", {"fo"}, {"fo"})
    with pytest.raises(Refusal, match="does not see 'stockwise'; use fo"):
        caller.may_see("stockwise")


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"exp": 1}, "has expired"),
        ({"exp": None}, "exp is missing"),
        ({"sources": None}, "sources is missing"),
        ({"sources": "fo"}, "sources is missing or wrong"),
        ({"sub": ""}, "sub is missing or wrong"),
        ({"sub": "two\nlines"}, "sub is missing or wrong"),
        ({"secret": SECRET.upper()}, "missing or wrong; send"),
        ({"secret": None, "algorithm": "none"}, "missing or wrong; send"),
    ],
)
def test_a_token_that_is_old_unlimited_or_not_ours_is_refused(changes, says):
    with pytest.raises(Refusal, match=says):
        Access(SECRET, NO_FILE).holder_of(signed(**changes))


@pytest.mark.filterwarnings("ignore:The HMAC key")
def test_a_short_secret_signs_nothing():
    with pytest.raises(SetupError, match="at least 32"):
        issue("short", "desk", ["fo"], HOUR)
    with pytest.raises(Refusal):
        Access("short", NO_FILE).holder_of(signed("short"))


def test_a_name_is_revoked_at_once_and_a_list_that_cannot_be_read_lets_no_client_in(tmp_path):
    file = tmp_path / "names"
    access = Access(SECRET, file)
    file.write_text("other")
    assert access.holder_of(signed()).name == "desk"
    revoke(file, "desk")
    for name in ("desk", "other"):
        with pytest.raises(Refusal, match="has been revoked"):
            access.holder_of(signed(sub=name))
    file.write_bytes(b"\xff")
    with pytest.raises(Refusal, match="cannot read"):
        access.holder_of(signed(sub="third"))
    assert access.holder_of(SECRET) == Caller()
