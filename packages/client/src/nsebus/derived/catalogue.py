"""Each concrete `Derivation` that a module of this package defines. Only the processors have that of bars."""

import inspect
import pkgutil
from collections.abc import Iterator
from importlib import import_module

from nsebus import derived
from nsebus.derived.derivation import Derivation
from nsebus.feeds.catalogue import SPEC_BY_TOPIC


def _declared() -> Iterator[type[Derivation]]:
    for module in pkgutil.walk_packages(derived.__path__, f"{derived.__name__}."):
        if "._" in module.name:  # a compiled module, which the client-only package lacks
            continue
        for found in vars(import_module(module.name)).values():
            is_own = inspect.isclass(found) and found.__module__ == module.name
            if is_own and issubclass(found, Derivation) and not inspect.isabstract(found):
                yield found


def reads_a_market(derivation: type[Derivation]) -> bool:
    return any(SPEC_BY_TOPIC[topic].market for topic in derivation.inputs if topic in SPEC_BY_TOPIC)


DERIVATIONS = tuple(_declared())
