"""Who may ask, and where the token comes from."""

import pytest
from starlette.datastructures import Headers

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, load_settings, parse_settings
from nsebus.base.settings.gateway import TOKEN_VARIABLE
from nsebus.base.settings.loading import to_environment
from nsebus.gateway.access import check_host, check_request
from nsebus.gateway.records import Refusal


def status_of(path, token, **headers):
    try:
        check_request(path, Headers({name.replace("_", "-"): text for name, text in headers.items()}), token)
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
    check_host("localhost", None), check_host("0.0.0.0", "secret")
    for host in ("0.0.0.0", "::", "feeds.example"):
        with pytest.raises(SetupError, match=TOKEN_VARIABLE):
            check_host(host, None)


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
