"""The `dynsim` command: one thin module per subcommand."""
