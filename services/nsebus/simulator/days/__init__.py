"""Believable days of each product, made from a seed with no I/O."""
