"""`nsebus archive`: writes each finished day that is new or has changed. `bus/archive` has the format."""
