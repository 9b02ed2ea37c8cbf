"""Everything that is derived from the declarations and committed: `python -m nsebus.operations.generate`."""
