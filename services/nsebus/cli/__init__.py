"""The `nsebus` command: a thin module a subcommand."""
