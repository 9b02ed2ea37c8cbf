"""What NSE sends: one module a product, with layouts as data."""
