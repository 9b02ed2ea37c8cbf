import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings, parse_settings


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ({"kafka": {"ca_file": __file__}}, "set tls = true"),
        (
            {"kafka": {"tls": True, "ca_file": "absent.pem"}},
            "kafka.ca_file is wrong: there is no file absent",
        ),
        ({"kafka": {"tls": True, "certificate_file": __file__}}, "certificate_file and key_file go together"),
        ({"kafka": {"sasl_mechanism": "PLAIN"}}, "sasl_mechanism and user go together"),
        ({"kafka": {"user": "desk"}}, "sasl_mechanism and user go together"),
        ({"kafka": {"options": {"security.protocol": "ssl"}}}, "use tls and sasl_mechanism"),
        ({"registry": {"url": "registry:8081"}}, "write it as http://host:port"),
    ],
)
def test_half_set_security_is_refused(data, said):
    with pytest.raises(SetupError, match=said):
        parse_settings(data)


def test_a_password_in_the_registrys_url_is_refused_and_not_repeated():
    with pytest.raises(SetupError, match=r"registry\.url is wrong: .* move them to user") as raised:
        parse_settings({"registry": {"url": "https://desk:Sesame7@registry.example"}})
    assert "Sesame7" not in str(raised.value)


def test_an_option_may_be_quoted_dotted_or_in_the_environment(tmp_path, monkeypatch):
    (tmp_path / "nsebus.toml").write_text('[kafka.options]\n"client.id" = "desk"\nsocket.timeout.ms = 900\n')
    monkeypatch.setenv("NSEBUS_KAFKA__OPTIONS__CLIENT__RACK", "east")

    assert load_settings().kafka.options == {
        "client.id": "desk",
        "socket.timeout.ms": 900,
        "client.rack": "east",
    }
