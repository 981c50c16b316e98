"""`synth` and the built-in examples as functions: cases whose readings are simulated."""

from numbers import Integral
from os import PathLike

from parcpm._api.running import as_folder, checked, running
from parcpm._case.case import Case, load
from parcpm._errors import InputError
from parcpm._examples import DESCRIPTIONS, example_tables
from parcpm._types import Comm


def synth(
    case: Case,
    folder: str | PathLike[str] | None = None,
    *,
    seed: int = 0,
    comm: Comm | None = None,
    progress: bool = False,
) -> Case:
    """Simulate noisy readings of the case's ``[truth]``, on a finer mesh and finer steps.

    Parameters
    ----------
    case : Case
        A case with ``[truth]``, and with sensors or ``frames.shape``. If it has readings, the new
        ones have their gaps, and their times unless ``times`` is given.
    folder : str or path, optional
        Where to write ``case.toml`` and the data, as ``parcpm synth`` does. Left out, nothing is
        written, and the case's fields may be Python functions or arrays.
    seed : int
        The seed of the noise, and of the errors that the case states under ``uncertain``.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.
    progress : bool
        Print progress on standard error.

    Returns
    -------
    Case
        The case with the simulated readings, ready for `invert`.
    """
    with running(comm, progress) as (comm, watch):
        from parcpm._run.synth import run_synth, synthetic_tables

        if not (isinstance(seed, Integral) and seed >= 0):
            raise InputError(f"seed: {seed!r} is not a seed. Give a whole number, 0 or more")
        setup = checked(case)._setup
        if folder is None:
            return case._with_tables(synthetic_tables(case._tables, setup, comm, watch, seed))
        return load(run_synth(setup, comm, watch, as_folder("folder", folder), seed))


def examples() -> dict[str, str]:
    """List the built-in cases.

    Returns
    -------
    dict
        Each example's name, with a line that describes it.
    """
    return dict(DESCRIPTIONS)


def example(
    name: str, folder: str | PathLike[str] | None = None, *, comm: Comm | None = None
) -> Case:
    """Make a built-in case, and simulate its readings.

    Parameters
    ----------
    name : str
        One of the names from `examples`.
    folder : str or path, optional
        Where to write ``case.toml`` and the data, as ``parcpm example`` does. Left out, nothing
        is written.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.

    Returns
    -------
    Case
        The case, ready for `invert`.
    """
    if folder is None:
        return synth(Case._named(example_tables(name), f"example {name}"), comm=comm)
    with running(comm) as (comm, watch):
        from parcpm._run.example import write_example

        return load(write_example(name, comm, watch, as_folder("folder", folder)))
