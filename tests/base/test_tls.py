"""A private authority that librdkafka accepts is accepted by the Python clients too."""

import ssl
import subprocess
from contextlib import suppress

import pytest

from nsebus.base.settings import parse_settings
from nsebus.bus.schema_ids import RegistrySchemas
from nsebus.faust.connection import credentials


def make_certificates(folder):
    """The authority has no key usage extension."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for options in (
        "-subj /CN=authority -keyout ca.key -out ca.pem",
        "-subj /CN=broker -keyout broker.key -out broker.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=DNS:broker",
    ):
        subprocess.run(
            f"openssl req -x509 {key} {options}".split(), cwd=folder, check=True, capture_output=True
        )


def handshake(client, folder, host="broker"):
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(folder / "broker.pem", folder / "broker.key")
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up, server_hostname=host), server.wrap_bio(up, down, server_side=True)
    for end in ends * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends[0].getpeercert()["subjectAltName"]


def test_an_authority_without_key_usage_is_trusted_with_the_defaults_of_python_3_13(tmp_path, monkeypatch):
    make_certificates(tmp_path)
    authority, default, made = str(tmp_path / "ca.pem"), ssl.create_default_context, []

    def strict(*arguments, **options):
        made.append(default(*arguments, **options))
        made[-1].verify_flags |= ssl.VERIFY_X509_STRICT
        return made[-1]

    with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
        handshake(strict(cafile=authority), tmp_path)
    monkeypatch.setattr(ssl, "create_default_context", strict)
    registry = {"url": "https://broker", "ca_file": authority}
    settings = parse_settings({"kafka": {"tls": True, "ca_file": authority}, "registry": registry})
    credentials(settings.kafka)
    RegistrySchemas(settings)

    assert [handshake(context, tmp_path) for context in made[1:]] == [(("DNS", "broker"),)] * 2
    with pytest.raises(ssl.SSLCertVerificationError, match="Hostname mismatch"):
        handshake(made[1], tmp_path, "another")
