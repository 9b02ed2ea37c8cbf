"""The manifests as kustomize builds them, and their pods' commands at work."""

import json
import re
import shutil
import tomllib
from contextlib import ExitStack

import pytest
import yaml

from nsebus.base.version import VERSION
from nsebus.simulator.exchange import Exchange
from tests.deploy.outside import Uncontained, remounted, run
from tests.deploy.secured import KAFKA_PASSWORD, USER
from tests.deploy.tools import DEPLOY, run_tool
from tests.support.processes import wait_until

TRANSPORTS = {
    "fo": "tcp",
    "corporate-v1": "tcp",
    "corporate-v2": "multicast",
    "snapshot": "sftp",
    "stockwise": "sftp",
}


@pytest.fixture(scope="module")
def manifests():
    return list(yaml.safe_load_all(run_tool("kustomize", "build", DEPLOY / "kubernetes")))


def of_kind(manifests, *kinds):
    return {each["metadata"]["name"]: each["spec"] for each in manifests if each["kind"] in kinds}


def container_of(workload):
    (container,) = workload["template"]["spec"]["containers"]
    return container


def environment_of(workload):
    labels = workload["template"]["metadata"]["labels"]
    fields = {f"metadata.labels['{name}']": value for name, value in labels.items()}
    return {
        each["name"]: each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
        for each in container_of(workload)["env"]
    }


def test_each_selector_picks_the_pods_of_one_workload(manifests):
    pods = of_kind(manifests, "Deployment", "StatefulSet")
    for name, spec in (
        (each["metadata"]["name"], each["spec"]) for each in manifests if "selector" in each.get("spec", {})
    ):
        wanted = spec["selector"].get("matchLabels", spec["selector"]).items()
        assert [at for at in pods if wanted <= pods[at]["template"]["metadata"]["labels"].items()] == [name]


def test_every_pod_is_unprivileged_has_its_volumes_and_is_probed_where_it_listens(manifests):
    for workload in of_kind(manifests, "Deployment", "StatefulSet").values():
        pod, container = workload["template"]["spec"], container_of(workload)
        claims = [claim["metadata"] for claim in workload.get("volumeClaimTemplates", [])]
        ports = {port["name"]: str(port["containerPort"]) for port in container["ports"]}
        probed = {ports[container[probe]["httpGet"]["port"]] for probe in ("livenessProbe", "readinessProbe")}

        assert pod["securityContext"]["runAsNonRoot"]
        assert {each["name"] for each in container["volumeMounts"]} == {
            each["name"] for each in [*pod["volumes"], *claims]
        }
        assert probed == {environment_of(workload)["NSEBUS_MONITOR__PORT"]}


def test_a_receivers_spool_outlives_its_pod_and_ill_health_does_not_restart_it(manifests):
    receivers = of_kind(manifests, "StatefulSet")

    assert receivers.keys() == {f"nsebus-receiver-{source}" for source in TRANSPORTS}
    for receiver in receivers.values():
        container, (claim,) = container_of(receiver), receiver["volumeClaimTemplates"]
        assert {"name": claim["metadata"]["name"], "mountPath": "/var/lib/nsebus"} in container[
            "volumeMounts"
        ]
        assert container["livenessProbe"]["httpGet"]["path"] != "/health"


def test_the_image_is_of_this_release(manifests):
    workloads = of_kind(manifests, "Deployment", "StatefulSet").values()
    assert {container_of(each)["image"].rpartition(":")[2] for each in workloads} == {VERSION}


def test_the_archive_runs_alone_and_outlives_its_pod(manifests):
    archive = of_kind(manifests, "Deployment")["nsebus-archive"]
    (settings,) = (each["data"]["nsebus.toml"] for each in manifests if each["kind"] == "ConfigMap")

    assert (archive["replicas"], archive["strategy"]) == (1, {"type": "Recreate"})
    assert tomllib.loads(settings)["archive"]["location"].startswith("s3://")


def test_what_serves_subscribers_has_only_a_subscribers_user_and_secrets(manifests):
    for name, workload in of_kind(manifests, "Deployment", "StatefulSet").items():
        volumes = workload["template"]["spec"]["volumes"]
        (secret,) = (each["secret"]["secretName"] for each in volumes if "secret" in each)
        user = environment_of(workload).get("NSEBUS_KAFKA__USER", "nsebus")
        is_for_subscribers = name in ("nsebus-gateway", "nsebus-registry")
        assert secret == user == ("nsebus-subscriber" if is_for_subscribers else "nsebus")


def filled_in(template, exchange, cluster):
    """The environment that puts loopback in the place of every placeholder."""
    sources = tomllib.loads(template)["sources"]
    for name, source in sources.items():
        real = exchange.sources[name]
        source |= {key: real[key] for key in ("addresses", "user", "interface") if key in real}
    return {
        "NSEBUS_SOURCES": json.dumps(sources),
        "NSEBUS_KAFKA__BOOTSTRAP_SERVERS": cluster.sasl,
        "NSEBUS_KAFKA__USER": USER,
        "NSEBUS_PREFIX": "pods",
        "NSEBUS_PARTITIONS": "2",
    }


def write_secret(folder, exchange, cluster):
    sources = exchange.sources
    files = {f"{name}.password": sources[name]["password_file"] for name in ("fo", "corporate-v1")} | {
        "sftp.key": sources["snapshot"]["key_file"],
        "known_hosts": sources["snapshot"]["known_hosts"],
        "kafka-ca.pem": cluster.certificates.authority,
    }
    folder.mkdir()
    for name, path in files.items():
        shutil.copy(path, folder / name)
    (folder / "kafka.password").write_text(KAFKA_PASSWORD)
    (folder / "gateway.token").write_text("the-token-of-this-test")


@pytest.mark.slow
def test_every_pods_command_runs_on_the_shipped_settings_and_passes_its_probes(manifests, cluster, tmp_path):
    (template,) = (each["data"]["nsebus.toml"] for each in manifests if each["kind"] == "ConfigMap")
    mounts = {"/etc/nsebus": tmp_path, "/run/secrets/nsebus": tmp_path / "secret"}
    (tmp_path / "nsebus.toml").write_text(remounted(template, mounts))
    probes = []
    with Exchange(tmp_path / "nse", TRANSPORTS) as exchange, ExitStack() as running:
        write_secret(tmp_path / "secret", exchange, cluster)
        (exchange.outlets["snapshot"][0].path / "CM01").mkdir(exist_ok=True)
        for name, workload in of_kind(manifests, "Deployment", "StatefulSet").items():
            container, env = container_of(workload), environment_of(workload)
            arguments = [re.sub(r"\$\((\w+)\)", r"{\1}", word).format_map(env) for word in container["args"]]
            env |= filled_in(template, exchange, cluster)
            env["NSEBUS_ARCHIVE__LOCATION"] = str(tmp_path / "archive")
            pod = running.enter_context(Uncontained(tmp_path / name, arguments, env, mounts))
            probes += [(pod, probe["httpGet"]["path"]) for key, probe in container.items() if "Probe" in key]
        for pod, path in probes:
            pod.wait_for(path)

        def connected():
            report = json.loads(run("status", "--json", env=pod.environment).stdout)
            return {s["name"] for s in report["sources"] for each in s["receivers"] if each["connected"]}

        wait_until(lambda: connected() == TRANSPORTS.keys())
