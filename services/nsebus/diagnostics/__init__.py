"""The commands that say whether all is well: `status`, `doctor` and `reconcile`."""
