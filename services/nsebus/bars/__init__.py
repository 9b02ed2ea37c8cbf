"""Bars: each instrument's trades by interval, for one source and trade date."""
