import typer

from nsebus.base.settings import load_settings
from nsebus.diagnostics.doctor.examination import examine
from nsebus.diagnostics.doctor.findings import Outcome, draw
from nsebus.runtime.terminal import show


def command() -> None:
    """Test Kafka, the topics, the registry, each source and the disk, with no login. Exit 1 on a failure."""
    findings = examine(load_settings())
    show(draw(findings))
    raise typer.Exit(1 if any(finding.outcome is Outcome.FAIL for finding in findings) else 0)
