"""Runs one target under atheris: `python -m fuzz.worker TARGET [libFuzzer's arguments]`."""

import logging
import sys

import atheris
import structlog

with atheris.instrument_imports(include=["nsebus"], enable_loader_override=False):
    from fuzz.targets import TARGETS

structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
target = TARGETS[sys.argv.pop(1)]
atheris.Setup(sys.argv, lambda data: target(data) if data else None)
atheris.Fuzz()
