"""Structured logs on standard error: JSON lines, or aligned text on a terminal."""

import logging
import os
import sys

import structlog
from structlog.typing import Processor


def configure_logs(service: str) -> None:
    """Also formats what libraries log, so that a log has one shape."""
    shared: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        lambda _logger, _method, event: {**event, "service": service},
        # Plain tracebacks: rich ones print local variables, and those may be passwords.
        structlog.processors.format_exc_info,
    ]
    render: Processor = (
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processor=render, foreign_pre_chain=shared))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("nsebus").setLevel(logging.DEBUG if os.environ.get("NSEBUS_DEBUG") else logging.INFO)
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *shared,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
