"""The table [inverse]: whether the case can determine what it asks for."""

from collections.abc import Sequence

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.setup import PROPERTIES, Experiment, Field, Inverse, Material, Sensors, Sought
from parcpm._errors import InputError
from parcpm._readers.messages import shown, suggestion

_FUNCTIONS = tuple(PROPERTIES)
_FIELDS = ("k", "k11", "k22")


def make_inverse(
    table: schema.InverseKeys,
    material: Material,
    experiments: Sequence[Experiment],
    context: Context,
) -> Inverse:
    label = context.label("inverse.unknowns")
    _check_names(table.unknowns, label, context)
    _check_functions(table.unknowns, material, label)
    if context.mesh.shape == "rod" and {"k22", "theta"} & set(table.unknowns):
        raise InputError(f"{label}: a rod conducts along x only, and has no k22 or theta; list k")
    if table.method == "published" and set(table.unknowns) - set(_FIELDS):
        raise InputError(
            f'{label}: method "published" finds k, k11 and k22 only; use "lm" or "bayes" for theta '
            "and for constants"
        )
    _check_constants_matter(table.unknowns, material, experiments, context)
    _check_bounds(table, context)
    _check_prior(table, context)
    space = context.mesh.space
    return Inverse(
        unknowns=tuple(table.unknowns),
        functions=tuple(
            _sought(n, table, material, space) for n in _FUNCTIONS if n in table.unknowns
        ),
        constants=tuple(name for name in table.unknowns if name not in _FUNCTIONS),
        method=table.method or ("bayes" if table.prior == "sharp" else "lm"),
        prior=table.prior,
        cells=None if table.cells is None else tuple(table.cells * 2)[: len(space)],
        scaling=table.scaling,
        tau=table.tau,
        max_iterations=table.max_iterations,
        bounds={name: (low, high) for name, (low, high) in table.bounds.items()},
    )


def _sought(name: str, table: schema.InverseKeys, material: Material, space: str) -> Sought:
    guess = getattr(material, PROPERTIES[name][0])
    if name in _FIELDS:
        stated = tuple(table.degree[: len(space)][::-1]) if table.degree else None
        return Sought(name, tuple(space[::-1]), guess, True, stated)
    degrees = None if table.theta_degree is None else (table.theta_degree,)
    return Sought(name, ("t",), guess, False, degrees, reach=0.5)  # K varies with twice the angle


def _check_names(unknowns: list[str], label: str, context: Context) -> None:
    seen = set()
    for name in unknowns:
        if name in seen:
            raise InputError(f"{label}: {name} is listed twice; list it once")
        seen.add(name)
        if name in _FUNCTIONS and name in context.constants:
            raise InputError(
                f"{label}: {name} could mean the field or the constant of that name; "
                f"rename the constant, to {name}_0 for instance"
            )
        if name not in _FUNCTIONS and name not in context.constants:
            raise InputError(
                f"{label}: {shown(name)} is neither k, k11, k22, theta nor a name under "
                f"[constants] ({suggestion(name, [*_FUNCTIONS, *context.constants])}); "
                "define it there and use it in a formula"
            )


def _check_functions(unknowns: list[str], material: Material, label: str) -> None:
    isotropic = material.k11 is material.k22
    if "k" in unknowns and {"k11", "k22"} & set(unknowns):
        raise InputError(f"{label}: k stands for both k11 and k22; list either k or those")
    if "k" in unknowns and not isotropic:
        raise InputError(
            f"{label}: k needs material.k as its first guess; give that, or list k11 and k22"
        )
    if "theta" in unknowns and isotropic:
        raise InputError(
            f"{label}: theta has no effect on an isotropic plate; give k11 and k22 in place of k"
        )
    if "theta" in unknowns and material.theta.names & {"x", "y"}:
        raise InputError(
            f"{material.theta.label}: an unknown theta is a function of t alone, so its first "
            "guess may not depend on x or y; to fit a pattern in space, write it with constants"
        )
    for name, guess in (("k11", material.k11), ("k22", material.k22)):
        if {"k", name} & set(unknowns) and "t" in guess.names:
            raise InputError(
                f"{guess.label}: an unknown conductivity is a function of x and y, "
                "so its first guess may not depend on t"
            )


def _check_constants_matter(
    unknowns: list[str], material: Material, experiments: Sequence[Experiment], context: Context
) -> None:
    label = context.label("inverse.unknowns")
    replaced = set(unknowns) | ({"k11", "k22"} if "k" in unknowns else set())
    if material.k11 is material.k22:
        replaced.add("theta")
    used: list[Field] = [material.capacity]
    used += [getattr(material, key) for key in ("k11", "k22", "theta") if key not in replaced]
    used += [*context.mesh.lengths, *(field for each in experiments for field, _ in each.fields())]
    placing = (each.layout.moved_by for each in experiments if isinstance(each.layout, Sensors))
    idle = set(unknowns).difference(_FUNCTIONS, *placing, *(field.names for field in used))
    for name in sorted(idle):
        place = "only in mesh.breaks" if name in context.mesh.names else "in no formula"
        if name in material.k11.names | material.k22.names | material.theta.names:
            place = "only in the first guess of an unknown field"
            if name in material.theta.names and "theta" not in unknowns:
                place = "only in theta, which has no effect on an isotropic plate"
        raise InputError(
            f"{label}: {name} appears {place}, so the readings say nothing of it; "
            "use it in a formula or take it off the list"
        )


def _check_prior(table: schema.InverseKeys, context: Context) -> None:
    if table.prior != "sharp":
        if table.cells:
            raise InputError(
                f'{context.label("inverse.cells")}: is for prior = "sharp"; add that, or leave '
                "cells out"
            )
        return
    label = context.label("inverse.prior")
    if table.method not in (None, "bayes"):
        raise InputError(f'{label}: "sharp" is for method = "bayes"; set that, or leave method out')
    if not set(table.unknowns) & set(_FIELDS):
        raise InputError(f'{label}: "sharp" is for a field; list k, k11 or k22 in inverse.unknowns')
    if table.degree:
        raise InputError(
            f'{context.label("inverse.degree")}: a field under prior = "sharp" has cells and no '
            "degree; give inverse.cells, or neither"
        )


def _check_bounds(table: schema.InverseKeys, context: Context) -> None:
    constants = [name for name in table.unknowns if name not in _FUNCTIONS]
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
