import pytest

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings, Source
from nsebus.receiver.probe import probes
from nsebus.runtime.ports import free_port


def probe(name, source):
    for each in probes(Settings(sources={name: source}), name):
        each()


def test_a_tcp_source_is_reached_at_every_address_and_sent_nothing(server, monkeypatch):
    monkeypatch.setenv("NSEBUS_PASSWORD_FO", "Sesame7")
    nse, dead = server(), f"127.0.0.1:{free_port()}"

    with pytest.raises(UnavailableError, match=f"cannot reach {dead}"):
        probe("fo", Source(feed="fo", addresses=[nse.address, dead], user="VENDOR1"))

    with nse.listener.accept()[0] as link:
        assert link.recv(100) == b""


def test_a_server_is_asked_for_the_products_root(sftp, tmp_path):
    source = Source(feed="snapshot", **sftp.settings(sftp.serve(tmp_path / "nse")))
    with pytest.raises(UnavailableError, match="cannot list /CM01"):
        probe("snapshot", source)

    (tmp_path / "nse/CM01").mkdir()
    probe("snapshot", source)


def test_groups_are_joined_and_then_the_attachments_server_is_tried(sftp):
    attachments = sftp.settings(sftp.trust(free_port()))
    groups = [f"239.255.42.1:{free_port()}"]

    with pytest.raises(UnavailableError, match="cannot reach"):
        probe("news", Source(feed="corporate-v2", addresses=groups, interface="lo", attachments=attachments))


def test_a_folder_must_exist(tmp_path):
    with pytest.raises(SetupError, match="there is no folder"):
        probe("stockwise", Source(feed="stockwise", folder=tmp_path / "absent"))
