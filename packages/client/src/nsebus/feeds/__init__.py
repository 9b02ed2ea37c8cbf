"""What NSE sends: one module a product, with its layouts and `FeedSpec`. It imports no other layer."""
