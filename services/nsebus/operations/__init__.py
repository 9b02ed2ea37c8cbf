"""Keeps `python -m nsebus.operations.generate` working; its code is in `nsebus.codegen`."""
