"""One module per command, each with HELP, EXAMPLE, add_arguments and run."""
