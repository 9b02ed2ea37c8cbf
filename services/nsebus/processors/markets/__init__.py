"""Bars, instruments and latest quotes: pure logic, in integers."""
