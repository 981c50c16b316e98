"""Which of PETSc's integrators a run may use, and which options change the scheme."""

from parcpm._errors import InputError
from parcpm._parallel.options import given_options

IMPLICIT_TYPES = ("cn", "beuler", "theta", "bdf", "rosw")
DEFAULT_TYPES = {"": "cn", "startup_": "beuler"}
"""By options prefix: the integrator of the ordinary steps, and that of the damped ones."""
_OF_THE_SCHEME = ("ts_type", "ts_theta_", "ts_bdf_", "ts_rosw_")
_FIXED_BY_THE_CASE = ("dt", "time_step", "init_time", "max_time", "final_time", "max_steps")


def integrator_options() -> dict[str, str]:
    """The options that change the scheme, from whatever source, with their dashes."""
    return {
        f"-{prefix}{name}": value
        for prefix, default in DEFAULT_TYPES.items()
        for name, value in given_options(prefix).items()
        if name.startswith(_OF_THE_SCHEME) and (name, value) != ("ts_type", default)
    }


def check_integrators(inverting: bool, nonlinear: bool = False) -> None:
    """Refuse the TS options under which an answer would be wrong."""
    for option, value in integrator_options().items():
        if nonlinear:
            raise InputError(
                f"{option} {value}: a case that depends on the temperature takes no scheme but "
                "Crank-Nicolson and its damped steps. Leave the option out"
            )
        if inverting and ("ts_type" in option or "ts_theta_" in option):
            raise InputError(
                f"{option} {value}: the sensitivities are those of Crank-Nicolson and its damped "
                "steps, so `invert` takes no other scheme. Leave the option out"
            )
    for prefix, default in DEFAULT_TYPES.items():
        options = given_options(f"{prefix}ts_")
        if (kind := options.get("type", default)) not in IMPLICIT_TYPES:
            raise InputError(
                f"-{prefix}ts_type {kind}: that integrator cannot solve this stiff, implicit "
                f"equation. Use one of {', '.join(IMPLICIT_TYPES)}"
            )
        fixed = [name for name in _FIXED_BY_THE_CASE if name in options]
        if options.get("adapt_type", "none") != "none":
            fixed.append("adapt_type")
        if fixed:
            raise InputError(
                f"-{prefix}ts_{fixed[0]}: the time steps come from the case, not from PETSc's "
                "options. Leave the option out, and set time.end and time.steps"
            )
        if kind == "rosw" and given_options(prefix).get("snes_lag_jacobian", "1") != "1":
            raise InputError(
                f"-{prefix}snes_lag_jacobian: the integrator rosw would reuse an outdated matrix, "
                "and the resulting error could not be detected. Leave the option out"
            )
