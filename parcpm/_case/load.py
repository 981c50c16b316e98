"""From a case file, or the same tables in code, to a checked `Setup`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from parcpm._case import schema
from parcpm._case.context import Context, Need
from parcpm._case.document import Overrides, Tables, overridden, read_toml, recorded
from parcpm._case.experiment import make_experiments
from parcpm._case.functions import make_functions
from parcpm._case.ledger import Ledger
from parcpm._case.material import make_constants, make_material, make_truth
from parcpm._case.measured.deviations import constant_deviations
from parcpm._case.mesh import make_mesh
from parcpm._case.setup import Setup, Solver, Time
from parcpm._case.temperature import examined_at
from parcpm._case.unknowns import make_inverse
from parcpm._case.validation import validate
from parcpm._errors import InputError
from parcpm._readers.files import existing


def read_tables(path: str | os.PathLike[str]) -> Tables:
    """A case file's tables as written, unchecked."""
    return read_toml(existing(Path(path), ""))


def read_case(
    path: str | os.PathLike[str],
    overrides: Overrides = (),
    *,
    readings: Need = "required",
) -> Setup:
    """Read and check a case file."""
    file = Path(path)
    return build_case(
        read_tables(file), file.parent, str(path), overrides=overrides, readings=readings, file=file
    )


def build_case(
    tables: Mapping[str, Any],
    folder: Path = Path(),
    origin: str = "case",
    *,
    overrides: Overrides = (),
    readings: Need = "required",
    file: Path | None = None,
) -> Setup:
    """Check a case's tables and read the files they name. `file` is where the tables came from."""
    ledger = Ledger(Path(folder), inputs=[file.resolve()] if file else [])
    try:
        return _assemble(overridden(tables, overrides, ledger, origin), ledger, origin, readings)
    except MemoryError:
        raise InputError(
            f"{origin}: its data do not fit in memory; shorten them, or set every or crop"
        ) from None
    except OSError as error:
        raise InputError(f"{origin}: a file could not be read ({error}); check it") from None


def _assemble(tables: Tables, ledger: Ledger, origin: str, readings: Need) -> Setup:
    if isinstance(version := tables.get("format"), int) and version > schema.FORMAT:
        raise InputError(
            f"{origin}: format: the case has format {version} and this parcpm reads up to "
            f"{schema.FORMAT}; upgrade parcpm"
        )
    case = validate(schema.CaseKeys, tables, f"{origin}: ")
    constants, steps, startup = (
        make_constants(case.constants, origin),
        case.time.steps,
        case.time.startup,
    )
    context = Context(
        origin=origin,
        constants=constants,
        mesh=make_mesh(case.mesh, constants, origin),
        time=Time(case.time.end, steps, startup and min(startup, steps or startup)),
        ledger=ledger,
        readings=readings,
        unit=case.units.temperature if case.units else None,
    )
    context = replace(context, functions=make_functions(case.functions, context))
    uncertain = constant_deviations(case.uncertain, context)
    material = make_material(case.material, case.inverse.unknowns if case.inverse else [], context)
    truth = make_truth(case.truth, material, context) if case.truth else None
    experiments = make_experiments(case.experiment, context)
    fields = [*vars(material).values(), *(vars(truth.material).values() if truth else ())]
    if examined := examined_at(fields, experiments, context):
        context = replace(context, constants={**constants, **examined})
        truth = truth and replace(truth, constants={**truth.constants, **examined})
    inverse = make_inverse(case, material, experiments, context)
    return Setup(
        origin=origin,
        constants=context.constants,
        mesh=context.mesh,
        time=context.time,
        material=material,
        experiments=experiments,
        inverse=inverse,
        solver=Solver(**dict(case.solver or schema.SolverKeys.model_construct())),
        truth=truth,
        tables=recorded(tables),
        folder=ledger.folder.resolve(),
        functions=context.functions,
        uncertain=uncertain,
        logs=ledger.logs,
        checksums=ledger.checksums,
        inputs=tuple(dict.fromkeys(ledger.inputs)),
        notes=tuple(dict.fromkeys(ledger.notes)),
        warnings=tuple(ledger.warnings),
        lacks_readings=ledger.lacks_readings,
        descriptions=tuple(dict.fromkeys(ledger.descriptions)),
    )
