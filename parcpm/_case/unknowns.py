"""The table [inverse]: whether the case can determine what it asks for."""

from collections.abc import Sequence

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import Field
from parcpm._case.fields.kinds import constant
from parcpm._case.geometry import Sensors
from parcpm._case.setup import (
    PRINCIPAL,
    PROPERTIES,
    Experiment,
    Inverse,
    Material,
    Sought,
    fields_of,
)
from parcpm._case.sought import of_functions, of_material, prior_of
from parcpm._errors import InputError
from parcpm._readers.messages import shown, suggestion
from parcpm._space.tensor import COORDINATES

_FIELDS = ("k", *PRINCIPAL)


def _properties(context: Context) -> list[str]:
    """Those that may be unknown. Unless the body is a block, a constant may be named k33."""
    return [name for name in PROPERTIES if name != "k33" or context.mesh.shape == "block"]


def make_inverse(
    case: schema.CaseKeys, material: Material, experiments: Sequence[Experiment], context: Context
) -> Inverse | None:
    _check_declared(case, material, experiments, context)
    if (table := case.inverse) is None:
        return None
    label = context.label("inverse.unknowns")
    _check_names(table.unknowns, label, context)
    own = [name for name in _properties(context) if name in table.unknowns]
    _check_functions(own, material, label)
    if context.mesh.shape == "rod" and {"k22", "theta"} & set(table.unknowns):
        raise InputError(f"{label}: a rod conducts along x only, and has no k22 or theta; list k")
    if table.method == "published" and set(table.unknowns) - {*own}.intersection(_FIELDS):
        raise InputError(
            f'{label}: method "published" finds k, k11 and k22 only; use "lm" or "bayes" for '
            "theta, for constants and for [functions]"
        )
    _check_all_matter(table.unknowns, material, experiments, context)
    _check_bounds(table, context)
    functions = [of_material(name, table, material, context) for name in own]
    functions += [
        of_functions(name, keys, table, material, experiments, context)
        for name, keys in case.functions.items()
        if name in table.unknowns
    ]
    _check_priors(table, functions, context)
    learns = any(each.declared or each.prior == "sharp" or each.level_std for each in functions)
    learns &= not _check_volumes(table, functions, context)
    cells = table.cells and (*table.cells, *table.cells[-1:] * 2)[: len(context.mesh.space)]
    return Inverse(
        unknowns=tuple(table.unknowns),
        functions=tuple(functions),
        constants=tuple(name for name in table.unknowns if name in context.constants),
        method=table.method or ("bayes" if learns else "lm"),
        cells=cells or None,
        scaling=table.scaling,
        tau=table.tau,
        max_iterations=table.max_iterations,
        bounds={name: (low, high) for name, (low, high) in table.bounds.items()},
        outliers=table.outliers,
    )


def _check_declared(
    case: schema.CaseKeys, material: Material, experiments: Sequence[Experiment], context: Context
) -> None:
    fields = fields_of(material, experiments)
    for name, own in case.functions.items():
        prior_of(own, context.functions[name].variables, context.label(f"functions.{name}"))
        if not any(name in field.names for field in fields):
            raise InputError(
                f"{context.label('functions')}.{name}: no formula uses it; write its bare name in "
                f'one, as in source = "{name}", or leave it out'
            )


def _check_names(unknowns: list[str], label: str, context: Context) -> None:
    seen, known = set(), [*_properties(context), *context.constants, *context.functions]
    for name in unknowns:
        if name in seen:
            raise InputError(f"{label}: {name} is listed twice; list it once")
        seen.add(name)
        if name in _properties(context) and name in context.constants:
            raise InputError(
                f"{label}: {name} could mean the field or the constant of that name; "
                f"rename the constant, to {name}_0 for instance"
            )
        if name not in known:
            raise InputError(
                f"{label}: {shown(name)} is neither {', '.join(_properties(context))} nor a name "
                f"under [constants] or [functions] ({suggestion(name, known)}); "
                "define it there and use it in a formula"
            )


def _check_functions(unknowns: list[str], material: Material, label: str) -> None:
    isotropic = material.k11 is material.k22
    if "k" in unknowns and {"k11", "k22"} & set(unknowns):
        raise InputError(f"{label}: k stands for both k11 and k22; list either k or those")
    if {"k", "k33"} <= {*unknowns} and material.k33.label == material.k11.label:
        raise InputError(f"{label}: k stands for k33 too, unless material.k33 is given; give that")
    if "k" in unknowns and not isotropic:
        raise InputError(
            f"{label}: k needs material.k as its first guess; give that, or list k11 and k22"
        )
    if "theta" in unknowns and isotropic:
        raise InputError(
            f"{label}: theta has no effect on an isotropic plate; give k11 and k22 in place of k"
        )
    if "theta" in unknowns and material.theta.names.intersection(COORDINATES):
        raise InputError(
            f"{material.theta.label}: an unknown theta is a function of t alone, so its first "
            "guess may not depend on the place; to fit a pattern in space, write it with constants"
        )
    for name in (name for name in unknowns if name in _FIELDS):
        if "t" in (guess := getattr(material, PROPERTIES[name][0])).names:
            raise InputError(
                f"{guess.label}: an unknown conductivity is a function of the place, "
                "so its first guess may not depend on t"
            )


def _check_all_matter(
    unknowns: list[str], material: Material, experiments: Sequence[Experiment], context: Context
) -> None:
    label = context.label("inverse.unknowns")
    own = [name for name in _properties(context) if name in unknowns]
    replaced = {key for name in own for key in material.of(name)}
    if material.k11 is material.k22:
        replaced.add("theta")
    used: list[Field] = [material.capacity]
    used += [getattr(material, key) for key in (*PRINCIPAL, "theta") if key not in replaced]
    used += [field for each in experiments for field, _ in each.fields()]
    sought = {n: each for n, each in context.functions.items() if n in unknowns}
    blank = {n: each._replace(value=constant(0.0, n)) for n, each in sought.items()}
    names = (field.given({**context.functions, **blank}).names for field in used)
    placing = [each.layout.moved_by for each in experiments if isinstance(each.layout, Sensors)]
    placing += [context.mesh.sized_by, *(each.response.names for each in experiments)]
    for name in sorted(set(unknowns).difference(own, *placing, *names)):
        place = "only in mesh.breaks" if name in context.mesh.names else "in no formula"
        if any(name in each.names for each in vars(material).values()):
            place = "only in the first guess of an unknown field"
            if name in material.theta.names and "theta" not in unknowns:
                place = "only in theta, which has no effect on an isotropic plate"
        if any(name in each.value.names for each in sought.values()):
            place = "only in the first guess of an unknown function"
        raise InputError(
            f"{label}: {name} appears {place}, so the readings say nothing of it; "
            "use it in a formula or take it off the list"
        )


def _check_priors(table: schema.InverseKeys, functions: Sequence[Sought], context: Context) -> None:
    label, fields = context.label("inverse"), [each for each in functions if each.in_space]
    for key, is_set in (("prior", table.prior == "sharp"), ("level_std", table.level_std)):
        if is_set and all(each.declared for each in fields):
            raise InputError(
                f"{label}.{key}: is for a field; list k, k11 or k22 in inverse.unknowns. An entry "
                f"of [functions] takes a {key} of its own"
            )
    for each in functions if table.method not in (None, "bayes") else ():
        if each.prior != "smooth" or each.level_std:
            own = context.label(f"functions.{each.name}") if each.declared else label
            what = 'prior: "sharp"' if each.prior == "sharp" else "prior: a stated one"
            raise InputError(
                f"{own}.{'level_std: it' if each.level_std else what} is for "
                'method = "bayes"; set that, or leave method out'
            )
    sharp = [each for each in fields if each.prior == "sharp"]
    if table.cells and not sharp:
        raise InputError(f'{label}.cells: is for prior = "sharp"; add that, or leave cells out')
    if table.degree and sharp and sharp == fields:
        raise InputError(
            f'{label}.degree: a field under prior = "sharp" has cells and no degree; give '
            "inverse.cells, or neither"
        )


def _check_volumes(
    table: schema.InverseKeys, functions: Sequence[Sought], context: Context
) -> bool:
    """Whether a field depends on all of x, y and z. No prior is learnt for such a one."""
    volumes = [each.name for each in functions if {*COORDINATES} <= {*each.variables}]
    keys = ["inverse.method"] * (table.method not in (None, "lm"))
    for each in (each for each in functions if each.prior != "smooth" or each.level_std):
        table_name = f"functions.{each.name}" if each.declared else "inverse"
        keys.insert(0, f"{table_name}.{'level_std' if each.level_std else 'prior'}")
    if volumes and keys:
        raise InputError(
            f"{context.label(keys[0])}: {volumes[0]} is a field of x, y and z, which takes "
            'method "lm" and no "sharp" or other prior. Leave this key out, or fit a function of '
            "x and y, or of z, under [functions]"
        )
    return bool(volumes)


def _check_bounds(table: schema.InverseKeys, context: Context) -> None:
    constants = [name for name in table.unknowns if name in context.constants]
    for name, (low, high) in table.bounds.items():
        label = context.label(f"inverse.bounds.{name[:60]}")
        if name not in context.constants:
            hint = suggestion(name, constants)
            raise InputError(f"{label}: only unknown constants take bounds; {hint}")
        if name not in constants:
            raise InputError(
                f"{label}: {name} is not in inverse.unknowns; add it or drop its bounds"
            )
        if not low <= context.constants[name] <= high:
            raise InputError(
                f"{label}: the first guess, constants.{name} = {context.constants[name]:g}, "
                f"lies outside [{low:g}, {high:g}]; move it or widen the bounds"
            )
