"""The `nils` command: a file per subcommand."""
