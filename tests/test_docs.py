"""The manual's links lead somewhere, and its counts are right."""

import re
from pathlib import Path

import pytest

from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_count_of_topics_and_partitions_is_todays():
    topics = catalogue(Settings()).values()
    partitions = sum(Settings().partitions if topic.partitioned else 1 for topic in topics)
    assert f"| The defaults | {len(topics)} | {partitions} |" in (ROOT / "docs/deploying.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_names_a_file_and_a_heading_that_exist(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_in(target), f"{path}#{anchor}"
