from typing import Annotated

import structlog
import typer

from nsebus.base.errors import SetupError
from nsebus.base.settings import load_settings
from nsebus.registry.server import SchemaCatalogue, handler_for
from nsebus.runtime.service import running, serve_http


def command(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8081,
) -> None:
    """Serve the topics' schemas, read-only, as a Confluent-compatible registry."""
    settings = load_settings()
    if settings.registry.url:
        raise SetupError(f"records carry the ids of {settings.registry.url}; read the schemas there")
    handler = handler_for(SchemaCatalogue(settings))
    with (
        serve_http(host, port, handler, "--port") as bound,
        running("registry", settings.monitor) as lifecycle,
    ):
        structlog.get_logger(__name__).info("serving", url=f"http://{host}:{bound}")
        lifecycle.progress()
        while not lifecycle.stopping.wait(1):
            lifecycle.progress()
