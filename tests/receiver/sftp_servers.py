"""Real SFTP servers on loopback, each with its own keys: asyncssh's, and OpenSSH's."""

import asyncio
import getpass
import os
import shutil
import socket
import subprocess
import threading
from pathlib import Path

import asyncssh
import pytest

from nsebus.runtime.ports import free_port
from tests.support.processes import wait_until


class Keys:
    def __init__(self, folder, algorithm):
        self.folder = folder
        for name in ("host", "client"):
            key = asyncssh.generate_private_key(algorithm)
            key.write_private_key(folder / name)
            key.write_public_key(folder / f"{name}.pub")
            (folder / name).chmod(0o600)
        (folder / "known_hosts").touch()

    def trust(self, port):
        with (self.folder / "known_hosts").open("a") as known:
            known.write(f"[127.0.0.1]:{port} {(self.folder / 'host.pub').read_text()}")
        return f"127.0.0.1:{port}"

    def settings(self, *addresses):
        return {
            "addresses": addresses,
            "user": getpass.getuser(),
            "key_file": self.folder / "client",
            "known_hosts": self.folder / "known_hosts",
            "poll_seconds": 0.02,
        }


class SftpHost(Keys):
    def __init__(self, folder):
        super().__init__(folder, "ssh-ed25519")
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self._open = {}

    def serve(self, root):
        """Gives the address."""
        root.mkdir(parents=True, exist_ok=True)
        opened = []

        async def listen():
            return await asyncssh.listen(
                "127.0.0.1",
                0,
                server_host_keys=[self.folder / "host"],
                authorized_client_keys=str(self.folder / "client.pub"),
                sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(root)),
                acceptor=opened.append,
            )

        opened.append(self._run(listen()))
        address = self.trust(opened[0].get_port())
        self._open[address] = opened
        return address

    def stop(self, address):
        async def close(opened):
            for each in opened:
                each.close()
            for each in opened:
                await each.wait_closed()

        self._run(close(self._open.pop(address)))

    def close(self):
        for address in list(self._open):
            self.stop(address)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)


class OpenSsh(Keys):
    def __init__(self, folder):
        sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
        if not sshd:
            pytest.skip("OpenSSH's server is not installed")
        if os.getuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)  # run as root it needs this, which its service would make
        super().__init__(folder, "ssh-rsa")  # the kind of key that NSE asks for
        port = free_port()
        options = {
            "ListenAddress": f"127.0.0.1:{port}",
            "HostKey": folder / "host",
            "AuthorizedKeysFile": folder / "client.pub",
            "AuthenticationMethods": "publickey",
            "PidFile": "none",
            "StrictModes": "no",
            "Subsystem": "sftp internal-sftp",
            "ForceCommand": "internal-sftp",
        }
        (folder / "sshd_config").write_text("".join(f"{key} {value}\n" for key, value in options.items()))
        self._process = subprocess.Popen([sshd, "-D", "-e", "-f", folder / "sshd_config"])
        self.address = self.trust(port)
        wait_until(lambda: self._listens(port))

    def close(self):
        self._process.terminate()
        self._process.wait()

    def _listens(self, port):
        assert self._process.poll() is None, "sshd did not start"
        with socket.socket() as link:
            return link.connect_ex(("127.0.0.1", port)) == 0
