"""The command line, one module per command. Only running a command imports torch."""
