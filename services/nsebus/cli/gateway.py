from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.localstack.options import GATEWAY_PORT, require_gateway


def command(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on. Default: gateway.host, or 127.0.0.1.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = GATEWAY_PORT,
    reuse_port: Annotated[
        bool, typer.Option("--reuse-port", help="Share the port with other gateways, to use more cores.")
    ] = False,
) -> None:
    """Serve current values, bars and live updates as JSON, read-only, with a page for the browser."""
    require_gateway()
    from nsebus.gateway.server import run_gateway

    settings = load_settings()
    gateway = settings.gateway.model_copy(update={"host": host or settings.gateway.host})
    run_gateway(settings.model_copy(update={"gateway": gateway}), port, reuse_port=reuse_port)
