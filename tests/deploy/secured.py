"""A real broker and a real third-party registry, each behind TLS and a password."""

import base64
import http.client
import json
import ssl
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

import trustme
from cryptography.hazmat.primitives import serialization

from nsebus.localstack.kafka.broker import Broker, fetch_jars, java
from nsebus.runtime.ports import free_port

USER = "desk"
# With characters that mean something in a URL, a header or a shell.
KAFKA_PASSWORD = "Kafka-$wordfish:7@/x"
REGISTRY_PASSWORD = "Registry-m@rmalade:9/%41"
SCOPE = "kafka"
LIMITED_USERS = [f"user{number}" for number in range(40)]
"""They have only the rights that a test grants."""
CONFLUENT_API = "/apis/ccompat/v6"


class Certificates:
    """An authority, a server's and a client's certificate from it, and an authority that signed neither."""

    def __init__(self, folder):
        authority = trustme.CA()
        self.authority, self.stranger = folder / "authority.pem", folder / "stranger.pem"
        authority.cert_pem.write_to_path(self.authority)
        trustme.CA().cert_pem.write_to_path(self.stranger)
        self.server = _write_pair(authority.issue_cert("127.0.0.1"), folder / "server.pem")
        self.client = _write_pair(authority.issue_cert("desk.example"), folder / "client.pem")


def _write_pair(issued, path):
    """Java reads a key only as PKCS #8."""
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(key + issued.cert_chain_pems[0].bytes())
    return path


def secured_broker(folder, certificates):
    """Gives the broker, whose own address has no security, and those of its SASL and MUTUAL listeners."""
    broker = Broker(folder, free_port(), free_port())
    secured = {"SASL": f"127.0.0.1:{free_port()}", "MUTUAL": f"127.0.0.1:{free_port()}"}
    advertised = ",".join(f"{name}://{at}" for name, at in {"CLIENT": broker.address, **secured}.items())
    modules = "org.apache.kafka.common.security"
    logins = " ".join(f'user_{user}="{KAFKA_PASSWORD}"' for user in (USER, *LIMITED_USERS))
    broker.properties = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": f"User:ANONYMOUS;User:{USER}",
        "ssl.principal.mapping.rules": f"RULE:^.*$/{USER}/",
        "listeners": f"{advertised},CONTROLLER://127.0.0.1:{broker.controller_port}",
        "advertised.listeners": advertised,
        "listener.security.protocol.map": "CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL:SASL_SSL,MUTUAL:SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(certificates.server),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(certificates.authority),
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "SCRAM-SHA-512,PLAIN,OAUTHBEARER",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": (
            f"{modules}.oauthbearer.OAuthBearerLoginModule required "
            f'unsecuredLoginStringClaim_sub="{USER}" unsecuredLoginStringClaim_scope="{SCOPE}" '
            f'unsecuredValidatorRequiredScope="{SCOPE}" unsecuredValidatorAllowableClockSkewMs="5000";'
        ),
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
        "listener.name.sasl.plain.sasl.jaas.config": f"{modules}.plain.PlainLoginModule required {logins};",
    }
    broker.format_options = ["--add-scram", f"SCRAM-SHA-512=[name={USER},password={KAFKA_PASSWORD}]"]
    return broker, secured


@contextmanager
def token_endpoint():
    """An identity provider's client credentials grant, with the unsigned tokens that the broker takes."""
    expected = "Basic " + base64.b64encode(f"{USER}:{KAFKA_PASSWORD}".encode()).decode()

    class Endpoint(BaseHTTPRequestHandler):
        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            claims = {"sub": USER, "scope": form.get("scope", []), "exp": int(time.time()) + 3600}
            parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
            token = "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)
            is_known = self.headers["Authorization"] == expected
            answer = json.dumps({"access_token": token} if is_known else {"error": "invalid_client"}).encode()
            self.send_response(200 if is_known else 401)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Endpoint) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/token"
        finally:
            server.shutdown()


@contextmanager
def apicurio(folder):
    """Gives its port at once, before it answers."""
    (archive,) = fetch_jars(Path(__file__).with_name("apicurio.xml")).glob("*.tar.gz")
    subprocess.run(["tar", "-xzf", archive, "-C", folder], check=True)
    (jar,), port = folder.glob("*-runner.jar"), free_port()
    options = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx512m"]
    place = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [java(), *options, *place, "-jar", jar], cwd=folder, stdout=log, stderr=log
        )
    try:
        yield port
    finally:
        process.kill()
        process.wait()


@contextmanager
def gatekeeper(upstream_port, certificates):
    """Apicurio leaves passwords to an identity server, so this proxy asks for one. Gives its URL."""
    expected = "Basic " + base64.b64encode(f"{USER}:{REGISTRY_PASSWORD}".encode()).decode()

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, answer = self._forward(body) if self.headers["Authorization"] == expected else (401, b"")
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_POST = do_GET

        def _forward(self, body):
            headers = {name: self.headers[name] for name in ("Accept", "Content-Type") if self.headers[name]}
            with closing(http.client.HTTPConnection("127.0.0.1", upstream_port)) as upstream:
                upstream.request(self.command, CONFLUENT_API + self.path, body, headers)
                response = upstream.getresponse()
                return response.status, response.read()

        def log_message(self, *_):
            pass

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates.server)
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"https://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
