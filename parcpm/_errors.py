"""The ways in which a run ends early. Each has an exit code of its own on the command line."""


class InputError(ValueError):
    """Bad input. The message gives the file, the key or line, the cause and the remedy."""


class SolverError(RuntimeError):
    """A solver or the system failed."""


class Interrupted(RuntimeError):
    """The run was stopped on request, as by its time limit. It can resume from its checkpoint."""
