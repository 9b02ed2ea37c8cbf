"""The PromQL of the alerts and the dashboard, and what it takes for granted."""

import json
import re

import yaml

from tests.deploy.tools import DEPLOY

_SELECTOR = re.compile(r"\b((?:nsebus|process)_\w+)(?:\{(.*?)\})?")
_MATCHER = re.compile(r'(\w+)\s*!?=\s*"(.*?)"')
_GROUPING = re.compile(r"\b(?:by|on|group_left)\s*\((.*?)\)")
_TEMPLATE = re.compile(r"\{\{\s*(?:\$labels\.)?(\w+)\s*\}\}")
_ADDED_BY_PROMETHEUS = {"instance"}


def alerts():
    groups = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def queries():
    """Each with the text that is filled in from its labels."""
    panels = json.loads((DEPLOY / "grafana/dashboards/nsebus.json").read_text())["panels"]
    return [(rule["expr"], rule["annotations"]["summary"]) for rule in alerts()] + [
        (target["expr"].replace("$__rate_interval", "1m"), target["legendFormat"])
        for panel in panels
        for target in panel["targets"]
    ]


def unmet(query, template, samples):
    """The metrics, labels and label values that a query names and the samples lack."""
    lacking, present = [], set(_ADDED_BY_PROMETHEUS)
    selectors = _SELECTOR.findall(query)
    assert selectors, query
    for name, matchers in selectors:
        series = [sample.labels for sample in samples if sample.name == name]
        present.update(*series)
        lacking += [] if series else [name]
        for label, value in _MATCHER.findall(matchers):
            lacking += [] if any(labels.get(label) == value for labels in series) else [f"{label}={value}"]
    grouped = {label.strip() for labels in _GROUPING.findall(query) for label in labels.split(",")}
    return lacking + sorted((grouped | set(_TEMPLATE.findall(template))) - present)
