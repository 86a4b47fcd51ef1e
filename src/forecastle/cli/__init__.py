"""The ``forecastle`` command. Nothing heavy is imported until a command runs."""
