"""The compose file as Compose reads it, and its nsebus services at work."""

import json
import re
import subprocess
from contextlib import ExitStack
from urllib.error import HTTPError
from urllib.request import Request

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from nsebus.diagnostics.doctor.cluster import judge_offsets_retention
from tests.deploy.outside import Uncontained, fetch, run
from tests.deploy.queries import queries, unmet
from tests.deploy.tools import DEPLOY, ROOT, run_tool
from tests.support.processes import wait_until

TOKEN = "the-token-of-this-test"
FEEDS = {"fo", "corporate-v1", "corporate-v2", "snapshot", "stockwise"}


@pytest.fixture(scope="module")
def services():
    arguments = "--file", ROOT / "docker-compose.yml", "--profile", "gateway", "config", "--format", "json"
    env = {"SIMULATOR_SPEED": "200", "NSEBUS_GATEWAY__TOKEN": TOKEN}
    return json.loads(run_tool("docker-compose", *arguments, env=env))["services"]


@pytest.fixture(scope="module")
def ours(services):
    return {name: service for name, service in services.items() if service["image"] == "nsebus"}


@pytest.fixture(scope="module")
def stack(ours, cluster, tmp_path_factory):
    """As with --scale decoder=2."""
    folder, started = tmp_path_factory.mktemp("compose"), {}
    overrides = {
        "NSEBUS_KAFKA__BOOTSTRAP_SERVERS": cluster.open,
        "NSEBUS_PREFIX": "compose",
        "NSEBUS_PARTITIONS": "2",
    }
    with ExitStack() as running:
        for name in ["simulator", *(ours.keys() - {"simulator"}), "decoder.2"]:
            service = ours[name.partition(".")[0]]
            mounts = {volume["target"]: folder / volume["source"] for volume in service.get("volumes", [])}
            mounts["/archive"] = folder / "archive"  # even for those that do not mount it
            environment = service["environment"] | overrides
            started[name] = running.enter_context(
                Uncontained(folder / name, service["command"], environment, mounts)
            )
            if name == "simulator":
                started[name].wait_for("/health")
        for each in started.values():
            each.wait_for("/health")
        yield started


def scrape(*running):
    pages = [fetch(f"{each.monitor}/metrics") for each in running]
    return [sample for page in pages for f in text_string_to_metric_families(page) for sample in f.samples]


def labelled(samples, name, label):
    return {sample.labels[label] for sample in samples if sample.name == name and sample.value > 0}


def test_ports_are_published_on_loopback_only(services):
    assert {port["host_ip"] for each in services.values() for port in each.get("ports", [])} == {"127.0.0.1"}


def test_the_broker_keeps_a_groups_offsets_as_long_as_its_data(services):
    minutes = int(services["kafka"]["environment"]["KAFKA_OFFSETS_RETENTION_MINUTES"])
    assert "as long as its data" in judge_offsets_retention(minutes)


def test_nothing_keeps_a_worker_from_being_scaled(services):
    assert not {"container_name", "ports", "hostname"} & {*services["decoder"], *services["processor"]}


def test_prometheus_scrapes_every_service(ours):
    (job,) = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    (found,) = job["dns_sd_configs"]
    assert dict.fromkeys(found["names"], str(found["port"])) == {
        name: service["environment"]["NSEBUS_MONITOR__PORT"] for name, service in ours.items()
    }


def test_the_image_is_built_from_files_that_reach_it_and_does_not_run_as_root():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    copied = {path for line in re.findall(r"^COPY (\w.*) \S+$", dockerfile, re.M) for path in line.split()}

    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / path).exists() for path in copied)
    assert int(re.findall(r"^USER (\d+)$", dockerfile, re.M)[-1]) > 0


@pytest.mark.slow
def test_all_five_products_flow_and_the_decoders_share_the_shards(stack):
    def is_flowing():
        samples = scrape(stack["decoder"], stack["decoder.2"], stack["processor"])
        shards = sorted(sample.value for sample in samples if sample.name == "nsebus_decoder_shards")
        has_bars = "bars.1m" in labelled(samples, "nsebus_derived_total", "topic")
        return (
            labelled(samples, "nsebus_messages_total", "source") == FEEDS and shards == [0, 1, 1] and has_bars
        )

    wait_until(is_flowing, 180)


@pytest.mark.slow
def test_a_real_scrape_has_every_metric_and_label_that_an_alert_or_panel_names(stack):
    lacking = {}

    def nothing_lacks():
        samples = scrape(*stack.values())
        lacking.update({query: unmet(query, template, samples) for query, template in queries()})
        return not any(lacking.values())

    try:
        wait_until(nothing_lacks)  # a labelled series appears with its first event
    finally:
        assert {query: names for query, names in lacking.items() if names} == {}


@pytest.mark.slow
def test_the_registry_serves_schemas(stack):
    port = stack["registry"].arguments[-1]
    assert "compose.fo.quote-value" in json.loads(fetch(f"http://127.0.0.1:{port}/subjects"))


@pytest.mark.slow
def test_the_gateway_serves_quotes_to_whoever_has_the_token(stack):
    url = f"http://127.0.0.1:{stack['gateway'].arguments[-1]}/v1/latest"
    wait_until(
        lambda: json.loads(fetch(Request(url, headers={"Authorization": f"Bearer {TOKEN}"})))["records"]
    )
    with pytest.raises(HTTPError, match="401"):
        fetch(url)


@pytest.mark.slow
def test_doctor_reaches_every_source(stack):
    done = run("doctor", env=stack["receiver-fo"].environment)

    assert done.returncode == 0, done.stdout
    assert {line.split()[1] for line in done.stdout.splitlines() if line.startswith("ok")} >= FEEDS


@pytest.mark.slow
def test_every_log_line_is_json_that_names_its_service(stack):
    for name, each in stack.items():
        lines = [json.loads(line) for line in each.log.read_text().splitlines()]
        assert lines and all(line.keys() >= {"event", "level", "timestamp", "service"} for line in lines), (
            name
        )


@pytest.mark.slow
def test_the_health_check_passes_until_sigterm_stops_the_service_cleanly(stack, ours):
    spare, (_, *command) = stack.pop("decoder.2"), ours["decoder"]["healthcheck"]["test"]

    def check():
        return subprocess.run(command, env=spare.environment, capture_output=True).returncode

    assert check() == 0
    spare.process.terminate()
    assert spare.process.wait(60) == 0
    assert check() != 0
