"""`nsebus up` on a cluster that wants TLS and a password, with Apicurio for its registry."""

import base64
import json
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

import asyncssh
import psutil
import pytest
from confluent_kafka.admin import ConfigResource
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.base.version import VERSION
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges, read_ranges, read_topic
from nsebus.core.groups import DECODERS, PROCESSORS
from nsebus.core.provision import provision
from nsebus.localstack.children import recorded_processes
from nsebus.localstack.supervisor import Supervisor, health, running_services
from nsebus.runtime.ports import free_port
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.exchange import Exchange
from tests.deploy.outside import clean_environment, fetch, run
from tests.deploy.secured import CONFLUENT_API, KAFKA_PASSWORD, REGISTRY_PASSWORD, USER, apicurio, gatekeeper
from tests.support.processes import environment_for, wait_until
from tests.support.simulated import FRIDAY

pytestmark = pytest.mark.slow

SMALL = Size(contracts=20, quotes=300, securities=5, companies=1, minutes=5)
FEED_PASSWORDS = {"fo": "Zq7xKv9", "corporate-v1": "Wj4mYt2"}
PASSWORDS = {
    "NSEBUS_KAFKA_PASSWORD": KAFKA_PASSWORD,
    "NSEBUS_REGISTRY_PASSWORD": REGISTRY_PASSWORD,
    "NSEBUS_PASSWORD_FO": FEED_PASSWORDS["fo"],
}
FO_DAY = make_day("fo", FRIDAY, 0, SMALL)


@pytest.fixture(autouse=True)
def passwords(home, monkeypatch):
    for variable, password in PASSWORDS.items():
        monkeypatch.setenv(variable, password)


def tls(cluster):
    return {"tls": True, "ca_file": str(cluster.certificates.authority), "timeout_seconds": 60}


def sasl(cluster, mechanism="SCRAM-SHA-512"):
    return tls(cluster) | {"bootstrap_servers": cluster.sasl, "sasl_mechanism": mechanism, "user": USER}


def mutual(cluster):
    pair = dict.fromkeys(("certificate_file", "key_file"), str(cluster.certificates.client))
    return tls(cluster) | pair | {"bootstrap_servers": cluster.mutual}


def answers(url):
    with suppress(OSError):
        return fetch(url)


@pytest.fixture(scope="module")
def registry(cluster, tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("apicurio")) as port, gatekeeper(port, cluster.certificates) as url:
        direct = f"http://127.0.0.1:{port}{CONFLUENT_API}"
        wait_until(lambda: answers(f"{direct}/subjects"), 240, "Apicurio")
        settings = {"url": url, "user": USER, "ca_file": str(cluster.certificates.authority)}
        yield SimpleNamespace(settings=settings, direct=direct)


@pytest.fixture(scope="module")
def stack(cluster, registry, tmp_path_factory):
    """It has received a day of three products. FO's password is in a variable, and Corporate's in a file."""
    home, nse = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("nse")
    for feed, password in FEED_PASSWORDS.items():
        (nse / f"{feed}.password").write_text(password)
    with Exchange(nse, {"fo": "tcp", "corporate-v1": "tcp", "snapshot": "sftp"}) as exchange:
        sources = exchange.sources
        del sources["fo"]["password_file"]
        sources["snapshot"] |= {"backfill_from": str(FRIDAY), "poll_seconds": 0.3, "settle_seconds": 0.3}
        kafka = sasl(cluster) | {
            "replication": 1,
            "retention": {"raw_days": 2, "decoded_days": 0.5},
            "options": {"client.id": "desk-librdkafka", "compression.type": "zstd"},
        }
        data = {"prefix": "desk", "partitions": 2, "kafka": kafka, "registry": registry.settings}
        settings = parse_settings(data | {"sources": sources})
        own = {"NSEBUS_HOME": str(home), "NSEBUS_DEBUG": "1"}
        env = clean_environment() | environment_for(settings) | PASSWORDS | own
        try:
            started = run("up", "--detach", env=env)
            assert started.returncode == 0, started.stderr
            exchange.play(
                [FO_DAY, *(make_day(feed, FRIDAY, 0, SMALL) for feed in ("corporate-v1", "snapshot"))]
            )
            yield SimpleNamespace(
                data=data,
                settings=settings,
                env=env,
                home=home,
                exchange=exchange,
                monitors=json.loads((home / "addresses.json").read_text())["monitors"],
            )
        finally:
            run("down", env=env)


def tail(env, topic):
    done = run("tail", topic, "--from", "start", "--to", "end", "--latest", env=env)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def volumes(bars):
    return {bar["instrument"]: bar["volume"] for bar in bars if bar["source"] == "fo"}


TRADED = {instrument: traded.day.volume for instrument, traded in FO_DAY.traded.items()}


def test_feeds_become_bars_over_tls_with_scram_and_apicurios_ids(stack):
    def has_all():
        bars = tail(stack.env, "bars.1d")
        return volumes(bars) == TRADED and any(bar["source"] == "snapshot" for bar in bars)

    assert TRADED
    wait_until(has_all, 180)


def test_a_stock_deserializer_finds_the_schemas_in_apicurio(stack, registry):
    bus = Bus(stack.settings)
    message = wait_until(lambda: next(read_topic(bus, "desk.fo.quote"), None))
    deserialize = AvroDeserializer(SchemaRegistryClient({"url": registry.direct}))

    quote = deserialize(message.value(), SerializationContext(message.topic(), MessageField.VALUE))

    assert quote == bus.schemas.read(message.value())
    assert quote["instrument"] == message.key().decode()


def test_options_reach_the_clients_and_retention_the_topics(stack):
    bus = Bus(stack.settings)
    groups = bus.admin.describe_consumer_groups([bus.topic(DECODERS), bus.topic(PROCESSORS)])
    resources = [
        ConfigResource("topic", f"desk.{name}") for name in ("raw.fo", "fo.quote", "raw.corporate-v1")
    ]
    configs = bus.admin.describe_configs(resources)

    clients = {member.client_id for group in groups.values() for member in group.result().members}
    assert clients == {f"desk-librdkafka-release-{VERSION}"}
    assert [configs[each].result()["retention.ms"].value for each in resources] == [
        "172800000",
        "43200000",
        "-1",
    ]


@pytest.mark.parametrize("way", ["PLAIN", "certificate"])
def test_a_capture_becomes_bars_with_other_credentials(cluster, tmp_path, home, way):
    kafka = sasl(cluster, way) if way == "PLAIN" else mutual(cluster)
    settings = parse_settings({"prefix": way, "partitions": 1, "kafka": kafka})
    env = clean_environment() | environment_for(settings) | PASSWORDS | {"NSEBUS_HOME": str(home)}
    (tmp_path / "fo.bin").write_bytes(FO_DAY.capture)
    provision(Bus(settings))

    with running_services(settings, ["decode"], ["process"]) as services:
        services.wait_until_healthy(services.children)
        done = run("ingest", "fo.bin", "--feed", "fo", "--date", FRIDAY, "--wait", env=env)

    assert done.returncode == 0, done.stderr
    assert volumes(tail(env, "bars.1d")) == TRADED


@pytest.mark.parametrize(
    ("command", "variable", "value", "said"),
    [
        ("decode", "KAFKA_PASSWORD", "mistaken", "refused the login; check kafka.user"),
        ("process", "KAFKA__CA_FILE", "{stranger}", "failed; check kafka.tls and kafka.ca_file"),
        ("topics", "REGISTRY_PASSWORD", "mistaken", "answered 401; check registry.user"),
        ("topics", "REGISTRY__CA_FILE", "{stranger}", "is not trusted; check registry.ca_file"),
        (
            "decode",
            "PARTITIONS",
            "4",
            "partitions = 2, not 4; put that setting back, or move to a new prefix",
        ),
    ],
)
def test_a_mistake_gets_one_line(stack, cluster, command, variable, value, said):
    mistake = {f"NSEBUS_{variable}": value.format(stranger=cluster.certificates.stranger)}

    done = run(command, env=stack.env | mistake)

    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert said in done.stderr
    assert "mistaken" not in done.stderr


def test_more_replicas_than_brokers_are_refused(cluster):
    settings = parse_settings({"prefix": "three", "kafka": sasl(cluster) | {"replication": 3}})
    with pytest.raises(SetupError, match=r"check kafka\.replication"):
        provision(Bus(settings))


def test_a_prefix_keeps_the_origin_of_its_schema_ids(stack, registry, cluster):
    def provision_with(**changes):
        provision(Bus(parse_settings(stack.data | changes)))

    with pytest.raises(SetupError, match=r"made with registry\.url; .* move to a new prefix"):
        provision_with(registry={})
    provision_with(registry={"url": registry.direct})  # the same registry at another address

    other = parse_settings({"kafka": {"bootstrap_servers": cluster.open}})
    with running_services(other, ["registry", "--port", str(port := free_port())]) as services:
        services.wait_until_healthy(services.children)
        with pytest.raises(SetupError, match=r"made with another registry .* move to a new prefix"):
            provision_with(registry={"url": f"http://127.0.0.1:{port}"})


def test_doctor_spends_no_login_and_status_lists_the_services(stack):
    servers = [stack.exchange.outlets[feed][0] for feed in FEED_PASSWORDS]
    logins = [len(server.replies) for server in servers]

    doctor, status = run("doctor", env=stack.env), json.loads(run("status", "--json", env=stack.env).stdout)

    assert doctor.returncode == 0, doctor.stdout
    assert run("transactions", env=stack.env).stdout == "No transaction is hanging.\n"
    assert [len(server.replies) for server in servers] == logins
    assert status["services"] == dict.fromkeys(
        ["decode", "process", "archive", "gateway", "receive-fo", "receive-corporate-v1", "receive-snapshot"]
    )
    assert (status["decoders"], status["processors"]) == ([2], 1)


@contextmanager
def frozen_broker(cluster):
    config = str(cluster.folder / "server.properties")
    (broker,) = (child for child in psutil.Process().children() if config in child.cmdline())
    broker.suspend()
    try:
        yield
    finally:
        broker.resume()


def test_a_frozen_brokers_silence_is_not_taken_for_an_empty_topic(stack, cluster):
    bus = Bus(parse_settings({"kafka": {"bootstrap_servers": cluster.open, "timeout_seconds": 60}}))
    raw = Bus(stack.settings).raw_topic("fo"), 0
    assert wait_until(lambda: kept_ranges(bus, [raw])[raw])
    bus.settings = parse_settings({"kafka": {"timeout_seconds": 3}})  # its client still knows the leader
    with frozen_broker(cluster), pytest.raises(UnavailableError):
        kept_ranges(bus, [raw])


def test_with_kafka_frozen_workers_turn_unhealthy_and_a_spooling_receiver_does_not(stack, cluster):
    impatient = {"monitor": {"stall_seconds": 6}, "spool": {"folder": stack.home / "second-spool"}}
    settings = parse_settings(stack.data | impatient | {"sources": stack.exchange.sources})
    supervisor, stalled = Supervisor(stack.home / "second"), set()

    def are_healthy(*children):
        supervisor.tend()  # on a crowded machine so impatient a processor may give up while it starts
        return not any(health(child.monitor) for child in children)

    def have_stalled():
        stalled.update(
            each.name for each in (decoder, processor) if "no progress" in (health(each.monitor) or "")
        )
        return stalled == {"decode", "process"}

    with ExitStack() as stopping:
        stopping.callback(supervisor.stop)
        commands = ["decode"], ["process"], ["receive", "fo"]
        decoder, processor, receiver = (supervisor.start_service(settings, command) for command in commands)
        wait_until(lambda: are_healthy(decoder, processor, receiver), 180)
        with frozen_broker(cluster):
            wait_until(have_stalled)
            assert decoder.exit_code is None
            assert 'nsebus_healthy{service="decode"} 0.0' in fetch(f"{decoder.monitor}/metrics")
            assert 'nsebus_spool_bytes{source="fo"} 0.0' not in fetch(f"{receiver.monitor}/metrics")
            assert health(receiver.monitor) is None
        wait_until(lambda: are_healthy(decoder), 180)


def all_that_shows(stack, monitors=()):
    """By the kind of place, everything that the services have left where another person could read it."""
    bus = Bus(stack.settings)
    partitions = [
        (bus.topic(name), n) for name, count in bus.partition_counts().items() for n in range(count)
    ]
    messages = read_ranges(bus, kept_ranges(bus, partitions))
    parts = [part for m in messages for part in (m.key(), m.value(), *dict(m.headers() or ()).values())]
    files = []
    for path in stack.home.rglob("*"):
        with suppress(FileNotFoundError):
            files.append(path.read_bytes() if path.is_file() else b"")
    supervisor, commands = recorded_processes(stack.home)["up"], []
    for process in [supervisor, *supervisor.children(), *psutil.Process().children()]:
        with suppress(psutil.Error):
            commands.append(" ".join(process.cmdline()))
    return {
        "topics": b"\n".join(filter(None, parts)),
        "files": b"\n".join(files),
        "metrics": "".join(fetch(f"{at}/metrics") for at in [*stack.monitors.values(), *monitors]).encode(),
        "processes": "\n".join(commands).encode(),
    }


def places_holding(secrets, shown):
    return {place for place, content in shown.items() if any(secret in content for secret in secrets)}


def test_no_password_or_key_shows_anywhere(stack):
    key_file = stack.settings.sources["snapshot"].key_file
    seed = asyncssh.read_private_key(key_file).pyca_key.private_bytes_raw()
    texts = [text.encode() for text in (KAFKA_PASSWORD, REGISTRY_PASSWORD, *FEED_PASSWORDS.values())]
    basic = base64.b64encode(f"{USER}:{REGISTRY_PASSWORD}".encode())
    secrets = [*texts, *(text.hex().encode() for text in texts), basic, seed]
    secrets += [line for line in key_file.read_bytes().splitlines()[2:] if len(line) > 40]
    said = [run(command, env=stack.env) for command in ("status", "doctor")]

    shown = all_that_shows(stack) | {"output": "".join(each.stdout + each.stderr for each in said).encode()}

    assert b"nsebus receive fo" in shown["processes"] and b'"connected"' in shown["files"]
    assert places_holding(secrets, shown) == set()


def test_the_search_finds_a_password_planted_in_each_kind_of_place(stack):
    planted, metrics, producer = (
        f"planted-{uuid.uuid4()}",
        CollectorRegistry(),
        Bus(stack.settings).producer(),
    )
    (stack.home / "spool/fo/planted").write_text(planted)
    producer.produce("desk.internal.manifest", b"{}", b"planted", headers={"password": planted})
    assert not producer.flush(60)
    Gauge("planted", "", ["password"], registry=metrics).labels(planted)
    server, _ = start_http_server(0, "127.0.0.1", metrics)

    with subprocess.Popen(
        [sys.executable, "-c", "import sys; sys.stdin.read()", planted], stdin=subprocess.PIPE
    ):
        shown = all_that_shows(stack, [f"http://127.0.0.1:{server.server_port}"])
    server.shutdown()

    assert places_holding([planted.encode()], shown) == {"topics", "files", "metrics", "processes"}
