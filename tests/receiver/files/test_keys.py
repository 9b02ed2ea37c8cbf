import asyncssh
import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings.source import Server
from nsebus.receiver.files.sftp import SftpServer

KEY = asyncssh.generate_private_key("ecdsa-sha2-nistp256")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"PuTTY-User-Key-File-3: ssh-rsa\r\nEncryption: none\r\n", "PuTTY's format.*puttygen"),
        (KEY.export_public_key("rfc4716"), "it is a public key"),
        (KEY.export_public_key(), "it is a public key"),
        (KEY.export_private_key("pkcs8-pem", "secret"), "with no passphrase$"),
        (b"junk", "key_file to a private key$"),
    ],
    ids=["putty", "putty's public key", "public key", "passphrase", "junk"],
)
def test_a_key_that_cannot_be_used_is_told_for_what_it_is(tmp_path, content, said):
    (tmp_path / "key").write_bytes(content)
    with pytest.raises(SetupError, match=said):
        SftpServer(Server(user="VENDOR1", key_file=tmp_path / "key"), "sources.snapshot")
