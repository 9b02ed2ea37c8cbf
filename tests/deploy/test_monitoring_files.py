import re
from types import SimpleNamespace

import yaml
from prometheus_client.metrics import MetricWrapperBase

from nsebus.runtime import metrics
from tests.deploy.queries import alerts, queries, unmet
from tests.deploy.tools import DEPLOY, ROOT, run_tool

ALERTS = {rule["alert"] for rule in alerts()}


def test_prometheus_accepts_its_settings_and_the_rules_pass_their_tests():
    run_tool("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run_tool("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def scraped_four_times_as_often(values):
    """A series in promtool's notation, with each minute's value held until the next."""
    samples = []
    for word in values.split():
        series = re.fullmatch(r"(\d+)([+-]\d+)?x(\d+)", word)
        if series:
            start, step, more = (int(number or 0) for number in series.groups())
            samples += [str(start + step * n) for n in range(more + 1)]
        else:
            samples.append(word)
    return " ".join(sample for sample in samples for _ in range(4))


def test_the_rules_pass_the_same_tests_at_a_scrape_every_15_seconds(tmp_path):
    # Any other loader would take 0x5 for a number.
    suite = yaml.load((DEPLOY / "prometheus/alerts.test.yml").read_text(), yaml.BaseLoader)
    assert suite["evaluation_interval"] == "1m"
    suite |= {"evaluation_interval": "15s", "rule_files": [str(DEPLOY / "prometheus/alerts.yml")]}
    for test in suite["tests"]:
        assert test.get("interval", "1m") == "1m"
        test["interval"] = "15s"
        for series in test.get("input_series", []):
            series["values"] = scraped_four_times_as_often(series["values"])
    (tmp_path / "tests.yml").write_text(yaml.safe_dump(suite))
    run_tool("promtool", "test", "rules", tmp_path / "tests.yml")


def test_every_alert_is_tested_firing():
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    assert {
        case["alertname"] for t in tests for case in t["alert_rule_test"] if "exp_alerts" in case
    } == ALERTS


def test_every_panel_is_valid_promql(tmp_path):
    rules = [{"record": f"query{n}", "expr": query} for n, (query, _) in enumerate(queries())]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    assert f"{len(rules)} rules found" in run_tool("promtool", "check", "rules", tmp_path / "rules.yml")


def test_the_runbook_has_a_section_for_every_alert_and_no_other():
    assert set(re.findall(r"^### (Nsebus\w+)$", (ROOT / "docs/runbook.md").read_text(), re.M)) == ALERTS


def test_the_monitoring_page_lists_every_metric_with_its_labels():
    rows = re.findall(r"^\| `(nsebus_\w+)` \|(.*?)\|", (ROOT / "docs/monitoring.md").read_text(), re.M)
    declared = [each for each in vars(metrics).values() if isinstance(each, MetricWrapperBase)]
    assert {name.removesuffix("_total"): re.findall(r"\w+", labels) for name, labels in rows} == {
        each.describe()[0].name: list(each._labelnames) for each in declared
    }


def test_a_mistyped_metric_label_or_value_is_noticed():
    samples = [SimpleNamespace(name="nsebus_gaps_total", labels={"source": "fo"})]

    assert unmet('sum by (source) (nsebus_gaps_total{source="fo"})', "{{source}}", samples) == []
    assert unmet("nsebus_gap_total", "", samples) == ["nsebus_gap_total"]
    assert unmet('nsebus_gaps_total{source="of"}', "", samples) == ["source=of"]
    assert unmet("sum by (feed) (nsebus_gaps_total)", "{{ $labels.code }}", samples) == ["code", "feed"]
