"""The derived topics, as pure logic. Each is a module with a `Derivation`, which the catalogue finds."""
