import json
import re
import signal

import psutil
import pytest

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from tests.deploy.outside import fetch
from tests.support.processes import wait_until

SHORT = ("demo", "--minutes=20", "--seconds=3")


@pytest.fixture
def env(kafka, tmp_path):
    (tmp_path / "temporary").mkdir()
    return {"NSEBUS_KAFKA__BOOTSTRAP_SERVERS": kafka, "TMPDIR": str(tmp_path / "temporary")}


@pytest.fixture
def leftovers(kafka, tmp_path, home):
    def find(output):
        prefix = re.search(r"demo-\w+", output)[0]
        topics = Bus(
            parse_settings({"prefix": prefix, "kafka": {"bootstrap_servers": kafka}})
        ).partition_counts()
        return [*topics, *home.iterdir(), *(tmp_path / "temporary").iterdir()]

    return find


@pytest.mark.slow
def test_it_shows_the_day_checks_all_five_products_and_leaves_nothing(nsebus, env, leftovers):
    done = nsebus.run(*SHORT, env=env | {"NSEBUS_PREFIX": "mine", "NSEBUS_SOURCES__OTHER__FEED": "fo"})

    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"^quote NIFTY.*^bar +NIFTY", done.stdout, re.MULTILINE | re.DOTALL)
    for row in (
        "fo +1m bars",
        "corporate-v1 +filings",
        "corporate-v2 +attachments",
        "snapshot +1d bars",
        "stockwise +turnover",
    ):
        assert re.search(rf"{row} +([1-9][\d,.]*) +\1 +ok", done.stdout)
    wait_until(lambda: not leftovers(done.stdout))


@pytest.mark.slow
def test_it_fails_when_messages_are_lost(nsebus, env):
    done = nsebus.run(*SHORT, "--fault=drop=5", env=env)

    assert done.returncode == 1, done.stdout + done.stderr
    assert re.search("fo +messages .* DIFFERS", done.stdout)
    assert re.search("corporate-v1 +messages .* ok", done.stdout)  # sent again


@pytest.mark.slow
def test_it_can_stay_up_with_a_moving_page_and_ctrl_c_stops_all_that_it_started(nsebus, env, leftovers):
    demo = nsebus.start("demo", "--minutes=20", "--seconds=20", "--stay", env=env)
    gateway, name = wait_until(
        lambda: re.search(r"(http\S+)/#instrument\?name=(\S+)\n", demo.log.read_text()), 200
    ).groups()
    wait_until(lambda: json.loads(fetch(f"{gateway}/v1/latest?instrument={name}"))["records"])
    wait_until(lambda: json.loads(fetch(f"{gateway}/v1/bars?instrument={name}&interval=1m"))["records"])
    children = psutil.Process(demo.pid).children(recursive=True)
    demo.send_signal(signal.SIGINT)

    assert demo.wait(120) == 130
    assert len(children) >= 7
    assert not any(child.is_running() for child in children)
    assert "Traceback" not in demo.log.read_text()
    wait_until(lambda: not leftovers(demo.log.read_text()))
