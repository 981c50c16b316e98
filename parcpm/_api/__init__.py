"""The public functions that run a case: what the commands are on the command line."""
