"""One KRaft node on loopback: its Java and jars, its settings, its storage and its command line."""

import base64
import hashlib
import os
import re
import shutil
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from filelock import FileLock

from nsebus.base.errors import SetupError

POM = Path(__file__).with_name("pom.xml")
_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_OLDEST_JAVA = 17
_TUNING = {
    "auto.create.topics.enable": "false",
    # Some topics are kept for ever, so a group's place in them must be too.
    "offsets.retention.minutes": str(2**31 - 1),
    "offsets.topic.num.partitions": "2",
    "transaction.state.log.num.partitions": "2",
    "group.initial.rebalance.delay.ms": "0",
    "group.coordinator.append.linger.ms": "0",
    "group.coordinator.threads": "1",
    # Subscribers wait behind a dead decoder's transaction until this sweep finds it.
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "1000",
    "num.network.threads": "2",
    "num.io.threads": "4",
    "log.index.size.max.bytes": "1048576",
    "log.cleaner.dedupe.buffer.size": "33554432",
}
# A lone node has nowhere to fail over to, and fencing it while it is only slow or asleep drops markers too.
_ALONE = {"broker.session.timeout.ms": str(7 * 86_400_000)}
_LAUNCHER = (sys.executable, "-I", str(Path(__file__).with_name("launcher.py")))


@cache
def java() -> str:
    candidates = (shutil.which("java", path=f"{os.environ.get('JAVA_HOME', '')}/bin"), shutil.which("java"))
    for candidate in filter(None, candidates):
        banner = subprocess.run([candidate, "-version"], capture_output=True, text=True).stderr
        version = re.search(r'version "(\d+)', banner)
        if version and int(version[1]) >= _OLDEST_JAVA:
            return candidate
    raise SetupError(
        f"local Kafka needs Java {_OLDEST_JAVA} or later; run: sudo apt-get install openjdk-17-jre-headless"
    )


def kafka_jars() -> Path:
    kafka_home = os.environ.get("KAFKA_HOME")
    if kafka_home:
        libs = Path(kafka_home) / "libs"
        if not any(libs.glob("kafka_*.jar")):
            raise SetupError(f"{libs} holds no Kafka; correct or unset KAFKA_HOME")
        return libs
    return fetch_jars(POM)


def fetch_jars(pom: Path) -> Path:
    """A folder of the jars that a pom depends on."""
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "nsebus"
    jars = cache_home / f"jars-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    with FileLock(cache_home / "lock"):
        if not jars.exists():
            _run_maven(pom, cache_home / "fetching").rename(jars)
    return jars


def _run_maven(pom: Path, work: Path) -> Path:
    maven = shutil.which("mvn")
    if maven is None:
        raise SetupError("local Kafka needs Maven; run: sudo apt-get install maven (or set KAFKA_HOME)")
    print("Fetching jars with Maven; this happens once.", file=sys.stderr)
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    shutil.copy(pom, work / "pom.xml")
    log = work / "maven.log"
    with log.open("w") as output:
        command = [
            maven,
            "--batch-mode",
            _COPY_DEPENDENCIES,
            "-DoutputDirectory=jars",
            "-DincludeScope=runtime",
        ]
        if subprocess.run(command, cwd=work, stdout=output, stderr=output).returncode:
            raise SetupError(f"Maven could not fetch the jars; read {log}, or set KAFKA_HOME")
    return work / "jars"


def new_cluster_id() -> str:
    # An id that starts with a dash would be taken for an option.
    return "n" + base64.urlsafe_b64encode(uuid.uuid4().bytes).decode()[1:22]


@dataclass
class Broker:
    folder: Path
    port: int
    controller_port: int
    node_id: int = 1
    cluster_id: str = field(default_factory=new_cluster_id)
    voters: Mapping[int, int] = field(default_factory=dict)
    """Each node's controller port, in a cluster of more than this one."""
    properties: Mapping[str, str] = field(default_factory=dict)
    format_options: Sequence[str] = ()
    short_lived: bool = True
    """Java's optimising compiler costs more than it saves in a broker's first minutes."""

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def prepare(self) -> list[str]:
        """Writes the settings, formats the storage if it is new, and gives the command that runs it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self.folder.chmod(0o700)  # the raw topics hold PANs
        config = self.folder / "server.properties"
        data = self.folder / "data"
        config.write_text("".join(f"{key}={_escaped(value)}\n" for key, value in self._properties().items()))
        config.chmod(0o600)
        formatted = self.folder / "formatted"
        if not formatted.exists():
            shutil.rmtree(data, ignore_errors=True)  # a format that was cut short
            self._format(config)
            formatted.touch()
        command = [*_jvm("-Xms256m", "-Xmx1g", short_lived=self.short_lived), "kafka.Kafka", str(config)]
        return [*_LAUNCHER, str(data), *command] if self._is_alone else command

    @property
    def _is_alone(self) -> bool:
        return len(self.voters) <= 1

    def _format(self, config: Path) -> None:
        tool = [*_jvm(short_lived=True), "kafka.tools.StorageTool", "format"]
        options = ["--cluster-id", self.cluster_id, "--config", str(config), *self.format_options]
        done = subprocess.run([*tool, *options], capture_output=True, text=True)
        if done.returncode:
            cause = (done.stderr or done.stdout).strip().partition("\n")[0]
            raise SetupError(f"Kafka could not format {self.folder} ({cause}); check NSEBUS_HOME")

    def _properties(self) -> dict[str, str]:
        voters = self.voters or {self.node_id: self.controller_port}
        replicas = str(min(3, len(voters)))
        in_sync = str(min(2, len(voters)))
        return {
            "process.roles": "broker,controller",
            "node.id": str(self.node_id),
            "log.dirs": str(self.folder / "data"),
            "listeners": f"CLIENT://{self.address},CONTROLLER://127.0.0.1:{self.controller_port}",
            "advertised.listeners": f"CLIENT://{self.address}",
            "listener.security.protocol.map": "CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "inter.broker.listener.name": "CLIENT",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(f"{node}@127.0.0.1:{port}" for node, port in voters.items()),
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": in_sync,
            **_TUNING,
            **(_ALONE if self._is_alone else {}),
            **self.properties,
        }


def last_ports(folder: Path) -> tuple[int | None, int | None]:
    """The client's and the controller's port of the node that was last prepared in a folder."""
    config = folder / "server.properties"
    text = config.read_text() if config.exists() else ""
    found = re.search(r"^listeners=CLIENT://.*:(\d+),CONTROLLER://.*:(\d+)$", text, re.MULTILINE)
    return (int(found[1]), int(found[2])) if found else (None, None)


def _jvm(*heap: str, short_lived: bool) -> list[str]:
    options = (*heap, "-XX:+UseSerialGC", *["-XX:TieredStopAtLevel=1"] * short_lived)
    logging = Path(__file__).with_name("log4j2.properties").as_uri()
    return [java(), *options, f"-Dlog4j2.configurationFile={logging}", "-cp", f"{kafka_jars()}/*"]


def _escaped(value: str) -> str:
    """Java reads a properties file as Latin-1, with backslash escapes in UTF-16 units."""
    units = memoryview(value.encode("utf-16")[2:]).cast("H")
    return "".join(
        chr(unit) if 32 <= unit < 127 and unit != ord("\\") else f"\\u{unit:04x}" for unit in units
    )
