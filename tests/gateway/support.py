"""A real gateway on a prefix of its own, and hand-made records for it."""

import json
import subprocess
import sys
import uuid
from contextlib import contextmanager, suppress
from datetime import datetime, time, timedelta
from decimal import Decimal

import requests
from websockets.sync.client import connect

from nsebus.base.clock import IST
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.gateway.tokens import issue
from nsebus.runtime.ports import free_port
from tests.deploy.outside import clean_environment
from tests.support.processes import environment_for, wait_until
from tests.support.records import DAY, send

TOKEN = "the token/of+this test, long enough to sign with"


def instrument(name, symbol, **fields):
    return {
        "key": f"fo|{name}",
        "source": "fo",
        "trade_date": DAY,
        "instrument": name,
        "symbol": symbol,
    } | fields


def bar(name, minute, day=DAY, close=100, **fields):
    start = datetime.combine(day, time(9, 15), IST) + timedelta(minutes=minute)
    prices = {"open": Decimal(100), "high": Decimal(110), "low": Decimal(90), "close": Decimal(close)}
    times = {"trade_date": day, "start": start, "end": start + timedelta(minutes=1), "interval": "1m"}
    key = f"fo|{name}|{start.isoformat()}"
    return instrument(name, name[:3], key=key, closed=True, volume=10) | prices | times | fields


def deleted(*records):
    return [record | {"tombstone": True} for record in records]


class Gateway:
    def __init__(self, bus, folder, token):
        self.bus, self.token, self.port, self.monitor_port = bus, token, free_port(), free_port()
        self.url, self.log = f"http://127.0.0.1:{self.port}", folder / "gateway.log"
        self.environment = clean_environment() | environment_for(bus.settings) | {"NSEBUS_HOME": str(folder)}
        self.environment |= {"NSEBUS_GATEWAY__TOKEN": token} if token else {}
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.process, self._producer, self._session = None, bus.producer(), requests.Session()
        self._session.trust_env = False

    def start(self, *options, **variables):
        command = [sys.executable, "-m", "nsebus", "gateway", "--port", str(self.port), *options]
        environment = self.environment | {"NSEBUS_MONITOR__PORT": str(self.monitor_port)} | variables
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(command, env=environment, cwd=self.log.parent, stderr=log)

    def wait_for(self, status):
        def answers():
            assert self.process.poll() is None, self.log.read_text()
            with suppress(requests.ConnectionError):
                return self.get("latest").status_code == status

        wait_until(answers)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def publish(self, topic, *records):
        send(self.bus, self._producer, topic, records)

    def get(self, route, headers=None, **parameters):
        headers = self.headers if headers is None else headers
        return self._session.get(f"{self.url}/v1/{route}", params=parameters, headers=headers, timeout=90)

    def records(self, route, **parameters):
        """From every page."""
        page = self.get(route, **parameters).json()
        later = self.records(route, **parameters | {"after": page["next"]}) if "next" in page else []
        return page["records"] + later

    def socket(self, query, **options):
        options = {"additional_headers": self.headers, "open_timeout": 60} | options
        return connect(f"ws://127.0.0.1:{self.port}/v1/stream?{query}", proxy=None, **options)

    def client(self, name, *sources, seconds=600):
        """The headers of a client with a token of its own."""
        return {
            "Authorization": f"Bearer {issue(self.token, name, list(sources), timedelta(seconds=seconds))}"
        }

    def metrics(self):
        return self._session.get(f"http://127.0.0.1:{self.monitor_port}/metrics", timeout=60).text


def frames(socket, count, *, with_staleness=False):
    """A slow machine can make the data stale at any time."""
    found = []
    while len(found) < count:
        frame = json.loads(socket.recv(60))
        if with_staleness or frame.get("event") not in ("stale", "fresh", "heartbeat"):
            found.append(frame)
    return found


@contextmanager
def gateway_on(kafka, folder, token=None, intervals=("1m", "5m"), **limits):
    """It is not yet started."""
    settings = {"prefix": f"t{uuid.uuid4().hex[:8]}", "partitions": 2, "bars": {"intervals": intervals}}
    servers = {"bootstrap_servers": kafka, "timeout_seconds": 30}
    bus = Bus(parse_settings(settings | {"kafka": servers, "gateway": limits}))
    provision(bus)
    gateway = Gateway(bus, folder, token)
    try:
        yield gateway
    finally:
        if gateway.process:
            gateway.process.kill()
            gateway.process.wait()
            print(gateway.log.read_text()[-3000:])
        for each in bus.admin.delete_topics([bus.topic(name) for name in bus.partition_counts()]).values():
            each.exception()
