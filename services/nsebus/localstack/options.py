"""The options of `up`, and the values of those that are not given."""

from collections.abc import Collection
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from pydantic import BaseModel

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.base.settings.root import home
from nsebus.localstack.kafka.broker import last_ports
from nsebus.localstack.supervisor import BROKER
from nsebus.runtime.ports import claim, free_port, is_free

GATEWAY_PORT = 8080
_USUAL_PORTS = {
    "kafka_port": 9092,
    "controller_port": 9093,
    "registry_port": 8081,
    "gateway_port": GATEWAY_PORT,
}
_HOLDERS = {"registry_port": "registry", "gateway_port": "gateway"}
_GATEWAY_NEEDS = ("fastapi", "uvicorn", "websockets", "jwt")


class UpOptions(BaseModel):
    decoders: int | None = None
    processors: int | None = None
    kafka_port: int | None = None
    controller_port: int | None = None
    registry_port: int | None = None
    gateway: bool | None = None
    """None runs it if its extra is installed."""
    gateway_port: int | None = None
    resting_port: int | None = None
    """The port that the gateway had, while it is switched off."""


def has_gateway() -> bool:
    return all(map(find_spec, _GATEWAY_NEEDS))


def require_gateway() -> None:
    if not has_gateway():
        raise SetupError(
            "the gateway's extra is not installed; in the checkout, run: pip install '.[gateway]'"
        )


def filled_in(
    asked: UpOptions, earlier: UpOptions, settings: Settings, running: Collection[str]
) -> UpOptions:
    """What is not asked for stays as it is. A port is None if the settings leave no use for it."""
    counts: dict[str, Any] = {"decoders": 1, "processors": 1, "gateway": None}
    for given in (earlier, asked):
        counts |= given.model_dump(include=set(counts), exclude_none=True)
    ports = asked.model_dump(include=set(_USUAL_PORTS), exclude_none=True)
    last = _last_ports(settings, running)
    if counts["gateway"] or asked.gateway_port:
        require_gateway()
    if has_gateway() and counts["gateway"] is not False:
        last["gateway_port"] = urlsplit(Addresses.read().gateway or "").port or earlier.resting_port
    elif asked.gateway_port:
        raise SetupError("the gateway is switched off, so --gateway-port has no use; add --gateway")
    else:
        counts["resting_port"] = earlier.gateway_port or earlier.resting_port
    for option in ports.keys() - last.keys():
        setting = "registry.url" if option == "registry_port" else "kafka.bootstrap_servers"
        raise SetupError(f"{setting} is set, so {_flag(option)} has no use; leave one of them out")
    if len(set(ports.values())) < len(ports):
        raise SetupError("two options name the same port; give each its own")

    def is_held(option: str, port: int) -> bool:
        return port == last[option] and _HOLDERS.get(option, BROKER) in running

    def can_choose(option: str, port: int) -> bool:
        return is_held(option, port) or (is_free(port) and claim(port) is not None)

    for option, port in ports.items():
        if not (is_held(option, port) or is_free(port)):
            raise SetupError(f"port {port} is in use; free it, or give {_flag(option)} another")
    for option in last.keys() - ports.keys():
        liked = (each for each in (last[option], _USUAL_PORTS[option]) if each and each not in ports.values())
        ports[option] = next((each for each in liked if can_choose(option, each)), None) or free_port()
    return UpOptions(**counts, **ports)


def _last_ports(settings: Settings, running: Collection[str]) -> dict[str, int | None]:
    """For each port that is needed, the one that the stack has, or had when it crashed."""
    before, last = Addresses.read(), {}
    if not settings.kafka.bootstrap_servers:
        ports = last_ports(home() / "kafka") if running or before.kafka else (None, None)
        last["kafka_port"], last["controller_port"] = ports
    if not settings.registry.url:
        last["registry_port"] = urlsplit(before.registry or "").port
    return last


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
