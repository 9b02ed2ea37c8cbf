"""Shareholding and results: pure logic."""
