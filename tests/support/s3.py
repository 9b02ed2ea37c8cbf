"""A real S3 server."""

import json
import os
import socket
import subprocess
import uuid
from contextlib import contextmanager, suppress
from unittest.mock import patch

from pyarrow import fs

from nsebus.runtime.ports import free_port
from tests.deploy.tools import find_tool
from tests.support.processes import wait_until

KEYS = {"AWS_ACCESS_KEY_ID": "archivist", "AWS_SECRET_ACCESS_KEY": "not-a-real-secret"}
REGION = "ap-south-1"


@contextmanager
def running_s3(folder):
    """SeaweedFS on loopback. Gives the `[archive]` settings of an empty bucket, and its file system."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with patch.dict(os.environ, others | KEYS | {"AWS_EC2_METADATA_DISABLED": "true"}, clear=True):
        yield from _serve(folder)


def _serve(folder):
    (weed,) = find_tool("weed")
    folder.mkdir()
    key, secret = KEYS.values()
    user = {"name": "test", "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    port, bucket = free_port(), f"b{uuid.uuid4().hex[:8]}"
    endpoint = f"http://127.0.0.1:{port}"
    files = fs.S3FileSystem(
        access_key=key,
        secret_key=secret,
        region=REGION,
        endpoint_override=endpoint,
        allow_bucket_creation=True,
        retry_strategy=fs.AwsStandardS3RetryStrategy(1),
    )

    def is_up():
        assert all(server.poll() is None for server in servers), (folder / "log").read_text()
        try:
            files.create_dir(bucket)
            with files.open_output_stream(f"{bucket}/first") as first:
                first.write(bytes(4096))
        except OSError:
            return False
        return True

    with (folder / "log").open("w") as log:
        environment = os.environ | {"TMPDIR": str(folder)}
        servers = [
            subprocess.Popen([weed, *arguments], cwd=folder, env=environment, stdout=log, stderr=log)
            for arguments in _seaweedfs(port)
        ]
    try:
        wait_until(is_up, what="SeaweedFS")
        yield {"location": f"s3://{bucket}/nse", "endpoint": endpoint, "region": REGION}, files
    finally:
        for server in servers:
            server.kill()
            server.wait()


def _ports_ten_thousand_apart():
    """The S3 server looks for the filer's gRPC port there, whatever it is told."""
    port = free_port()
    with suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port + 10_000)):
        return port, port + 10_000
    return None


def _seaweedfs(s3_port):
    """A process for each part, since `weed server` would put sockets in /tmp."""
    ports = {part: (free_port(), free_port()) for part in ("master", "volume")}
    ports["filer"] = wait_until(_ports_ten_thousand_apart)
    master = "-master=127.0.0.1:{}.{}".format(*ports["master"])
    options = {
        "master": "-mdir=. -peers=none -telemetry=false -volumeSizeLimitMB=16",
        "volume": f"{master} -dir=. -max=40 -minFreeSpace=1MiB",
        "filer": f"{master} -defaultStoreDir=. -localSocket=filer.sock -s3 -s3.config=users.json "
        f"-s3.port={s3_port} -s3.port.grpc={free_port()} -s3.port.iceberg=0 -s3.localSocket=s3.sock",
    }
    for part, (port, grpc) in ports.items():
        address = f"-ip=127.0.0.1 -ip.bind=127.0.0.1 -port={port} -port.grpc={grpc}"
        yield f"-logtostderr {part} {address} {options[part]}".split()
