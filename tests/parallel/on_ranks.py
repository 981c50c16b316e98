"""Run by test_ranks.py under mpirun: the ranks must find a closed form, or what one finds."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.blocks import block_of_everything, filmed_block, one_mode, thin_always
from support.discs import filmed_disc
from support.hard_cases import bath, jointed, second_example
from support.plates import (
    ALL_ERRORS,
    LAG,
    ROUTES,
    TRUTH,
    adjoint_gap,
    cycled_plate,
    every_function,
    every_instrument,
    everything_hot,
    everything_moving,
    everything_unknown,
    final_error,
    linearised,
    manufactured,
    normal_equations,
    nudged,
    opened,
    options,
    relative,
    replay_always,
    self_comm,
    three_experiments,
    turning_plate,
    with_readings,
)
from support.rigs import CAMERA_ERRORS, ROD_ERRORS, STATED, causes, rigs, summary_of

import parcpm
from parcpm._parallel import runtime

WORLD, SELF = runtime.start(), self_comm()


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """From three ranks on, these small cases go the ways of large ones; from four, in nodes."""
    if WORLD.size > 2:
        monkeypatch.setattr("parcpm._parallel.node.SHARED_FROM", 1)
        monkeypatch.setattr("parcpm._parallel.node._MOST_RANKS", 2 if WORLD.size > 3 else 0)
        monkeypatch.setattr("parcpm._march.linear.sharing.STREAMED_FROM", 1)
        monkeypatch.setattr("parcpm._space.dense._DEPTH", 17)
        monkeypatch.setattr("parcpm._inverse.algebra.tiles.DEPTH", 21)
        monkeypatch.setattr("parcpm._inverse.algebra.factors.SHARED_FROM", 1)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("closure", "n"), [("penalty", [9, 10]), ("substitution", [8, 7]), ("penalty", [2, 2])]
)
def test_forward(route, closure, n):
    """Crank-Nicolson is exact for this temperature; the damped start is not."""
    kinds = ("dirichlet", "robin", "robin", "flux")
    tables, exact = manufactured("(1 + 2*t)*(x + y + x*y)", "1 + x", "0.3", "0.4", kinds)
    mesh, time = {"n": n, "closure": closure}, {"end": 1, "steps": 4, "startup": 1}
    case = parcpm.Case(mesh=mesh, time=time, solver=ROUTES[route], **tables)
    together = parcpm.forward(case.replace({"time.startup": 0}), WORLD)
    assert together.summary["ranks"] == WORLD.size
    assert final_error(together, exact) < 1e-7
    if WORLD.size > 1:
        together, alone = parcpm.forward(case, WORLD), parcpm.forward(case, SELF)
        assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-8


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("way", ["columns", "rows"])
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size > 3 else WORLD.size}))
def test_normal_equations(route, way, sharing):
    closure = "substitution" if way == "rows" else "penalty"
    case = everything_unknown(
        closure, sensors=3, jacobian=way, ranks_per_solve=sharing, **ROUTES[route]
    )
    found = normal_equations(case, WORLD)
    expected = normal_equations(everything_unknown(closure, sensors=3, operator="assembled"), SELF)
    assert max(map(relative, found, expected)) < 1e-9


@pytest.mark.parametrize("way", ["columns", "rows", "products"])
@pytest.mark.parametrize("sharing", sorted({1, WORLD.size}))
@pytest.mark.parametrize("coarse", [((5,), (4,), (4,)), ((7,), (5,), (3,))], ids=["grid", "steps"])
def test_coarse_normal_equations(way, sharing, coarse):
    changes = {"inverse.degree": 1, "inverse.unknowns": ["k11", "theta", "b", "g"]}
    case = everything_unknown(sensors=3, jacobian=way, ranks_per_solve=sharing).replace(changes)
    alone = everything_unknown(sensors=3).replace(changes)
    found, expected = normal_equations(case, WORLD, coarse), normal_equations(alone, SELF, coarse)
    assert max(map(relative, found, expected)) < 1e-6


@pytest.mark.parametrize("way", ["columns", "rows"])
@pytest.mark.parametrize("sharing", sorted({1, WORLD.size}))
@pytest.mark.parametrize("coarse", [None, ((2, 1), (1, 2), (3,))], ids=["exact", "coarse"])
def test_normal_equations_of_functions(way, sharing, coarse):
    found = normal_equations(
        every_function(True, jacobian=way, ranks_per_solve=sharing), WORLD, coarse
    )
    assert max(map(relative, found, normal_equations(every_function(True), SELF, coarse))) < 1e-6


@pytest.mark.parametrize(("route", "way"), [("assembled", "rows"), ("elements", "columns")])
@pytest.mark.parametrize("sharing", sorted({1, WORLD.size}))
def test_normal_equations_that_depend_on_the_temperature(route, way, sharing):
    case = everything_hot(True, 0, jacobian=way, ranks_per_solve=sharing, **ROUTES[route])
    expected = normal_equations(everything_hot(True, 0), SELF)
    assert max(map(relative, normal_equations(case, WORLD), expected)) < 1e-6


def test_a_conductivity_that_turns_negative_on_some_rows_fails_on_all():
    case = parcpm.Case(
        mesh={"n": [2, 8]},
        time={"end": 1},
        material={"k": "0.01*(1 - T*y)"},
        experiment={"initial": 0, "source": 2},
    )
    with pytest.raises(parcpm.SolverError, match=r"t = 0\.(5|49).*material\.k: is"):
        parcpm.forward(case, WORLD)


@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_coarse_sensitivities_are_refined_alike_on_any_ranks(method):
    case = cycled_plate(72, method=method, degree=3)
    together, alone = parcpm.invert(case, WORLD), parcpm.invert(case, SELF)
    assert together.summary["route"]["sensitivities"] == alone.summary["route"]["sensitivities"]
    assert together.summary["jacobians"] == alone.summary["jacobians"]
    assert "12 steps" not in alone.summary["route"]["sensitivities"]
    assert relative(together.k11, alone.k11) < 1e-7


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"mesh.n": 17, "time.steps": 4, "inverse.max_iterations": 1},
        {"inverse.method": "bayes"},
        {"inverse.unknowns": ["k11", "k22", "theta"], "inverse.degree": 3},
        {"inverse.unknowns": ["a"], "constants.a": 0.1, "material.k11": "a"},
        {"solver.jacobian": "products", "inverse.degree": 2, "inverse.max_iterations": 2},
        {
            "solver.jacobian": "products",
            "inverse.degree": 2,
            "inverse.max_iterations": 2,
            "solver.ranks_per_solve": WORLD.size,
        },
    ],
    ids=[
        "lm",
        "many unknowns",
        "bayes",
        "theta",
        "fewer columns than ranks",
        "products",
        "products on slabs",
    ],
)
def test_inversion(change):
    case = with_readings(turning_plate(8, 8), TRUTH, 0.02).replace(change)
    together, alone = (
        parcpm.invert(case, WORLD),
        parcpm.invert(case.replace({"solver.ranks_per_solve": 1}), SELF),
    )
    assert together.summary["iterations"] == alone.summary["iterations"] > 0
    assert relative(together.k11, alone.k11) < 1e-7
    assert relative(together.k22, alone.k22) < 1e-7
    assert together.summary["condition"] == pytest.approx(alone.summary["condition"], rel=1e-3)
    assert all(np.array_equal(k, together.k11) for k in WORLD.allgather(together.k11))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("shape", ["plate", "cylinder"])
def test_forward_on_panels(route, shape):
    case = everything_moving(shape, 4).replace(
        {"mesh.breaks": {"x": [0.2, 0.5], "y": [0.1, 0.33, 0.6]}}
    )
    together = parcpm.forward(case.replace({"solver": ROUTES[route]}), WORLD)
    alone = parcpm.forward(case.replace({"solver": ROUTES["assembled"]}), SELF)
    assert "sparse" in alone.summary["route"]["operator"]
    assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-8


@pytest.mark.parametrize(
    "make",
    [
        lambda: one_mode((9, 8, 10), 8)[1],
        lambda: one_mode((4, 3, 2), 8)[1],
        lambda: block_of_everything("moving"),
        lambda: block_of_everything("hot"),
    ],
    ids=["one mode", "three planes", "moving", "hot"],
)
def test_forward_on_panels_of_a_block(make):
    case = make()
    together, alone = parcpm.forward(case, WORLD), parcpm.forward(case, SELF)
    assert together.summary["ranks"] == WORLD.size
    assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-7


@pytest.mark.parametrize(
    ("kind", "face", "way", "thinned"),
    [
        ("constants", "left", "columns", False),
        ("moving", None, "rows", False),
        ("moving", "back", "columns", True),
        ("fields", "front", "products", False),
        ("functions", None, "columns", True),
        ("hot", "top", "columns", False),
    ],
)
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size > 3 else WORLD.size}))
def test_normal_equations_of_a_block(monkeypatch, kind, face, way, thinned, sharing):
    # The unit of `drive` comes from a loose solve, so its parameters depend a little on the ranks.
    changes = {"inverse.unknowns": ["bond", "ply", "skin"]} if kind == "functions" else {}
    expected = normal_equations(block_of_everything(kind, face).replace(changes), SELF)
    if thinned:
        thin_always(monkeypatch)
    case = block_of_everything(kind, face, jacobian=way, ranks_per_solve=sharing).replace(changes)
    assert max(map(relative, normal_equations(case, WORLD), expected)) < 1e-6


@pytest.mark.parametrize("thinned", [False, True])
def test_inversion_of_a_block(monkeypatch, thinned):
    alone = parcpm.invert(case := filmed_block("top"), SELF).summary
    if thinned:
        thin_always(monkeypatch)
    together = parcpm.invert(case, WORLD).summary
    assert together["discretisation"]["n"] == alone["discretisation"]["n"] and together["trusted"]
    assert together["constants"] == pytest.approx(alone["constants"], rel=1e-5)
    assert together["constants_std"] == pytest.approx(alone["constants_std"], rel=1e-3)


@pytest.mark.parametrize(
    ("route", "way"),
    [
        ("assembled", "columns"),
        ("assembled", "rows"),
        ("diagonalisation", "rows"),
        ("elements", "columns"),
    ],
)
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size > 3 else WORLD.size}))
def test_normal_equations_on_moving_panels(monkeypatch, route, way, sharing):
    if route == "assembled":
        monkeypatch.setattr("parcpm._march.linear.sparse.SHARED_FROM", 1)
    case = everything_moving(steps=4, jacobian=way, ranks_per_solve=sharing, **ROUTES[route])
    expected = normal_equations(everything_moving(steps=4, operator="assembled"), SELF)
    assert max(map(relative, normal_equations(case, WORLD), expected)) < 1e-7


@pytest.mark.parametrize(
    ("side", "iterations"),
    [
        ({"type": "insulated"}, 1),
        ({"type": "robin", "h": 500, "value": 21}, 6),
        ({"type": "dirichlet", "value": 21}, 3),
    ],
)
def test_layers_need_few_iterations_and_give_the_same_normal_equations(side, iterations):
    changes = {"mesh.n": 5, "mesh.breaks": "auto", "time.steps": 12, "experiment.top": side}
    case = parcpm.load(REFERENCE_CASES / "joint/case.toml", changes)
    shared = case.replace({"solver": ROUTES["diagonalisation"] | {"ranks_per_solve": WORLD.size}})
    direct = case.replace({"solver": ROUTES["assembled"]})
    together, alone = parcpm.forward(shared, WORLD), parcpm.forward(direct, SELF)
    counts = together.summary["counts"]
    assert counts["ksp_iterations"] <= iterations * counts["steps"]
    assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-9
    assert (
        max(map(relative, normal_equations(shared, WORLD), normal_equations(direct, SELF))) < 1e-7
    )


@pytest.mark.parametrize("name", ["heater", "rod"])
def test_forward_and_inversion_choose_the_same_on_any_ranks(name):
    case = parcpm.load(REFERENCE_CASES / "heater/case.toml", {"solver.tolerance": 0.003})
    if name == "rod":
        keys = {"source": "6e6*(0.03 < x < 0.05)*(5 < t < 65)", "sensors": [0.04, 0.06]}
        case = case.replace(
            {
                "mesh": {"shape": "rod", "size": 0.1},
                "experiment": keys | {"initial": 0},
                "inverse": None,
            }
        )
    for run in (parcpm.forward, parcpm.invert)[: 2 - (name == "rod")]:
        together, alone = run(case, WORLD), run(case, SELF)
        assert np.array_equal(together.x, alone.x) and np.array_equal(together.y, alone.y)
        assert np.array_equal(together.experiments["main"].t, alone.experiments["main"].t)
        assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-7


def turning_forward(route):
    return parcpm.Case(**turning_plate(8, 8)).replace({"solver": ROUTES[route]})


@pytest.mark.parametrize("route", ROUTES)
def test_a_step_that_is_not_solved_fails_on_every_rank(route):
    with options(LAG), pytest.raises(parcpm.SolverError, match="true residual"):
        parcpm.forward(turning_forward(route), WORLD)


@pytest.mark.parametrize(
    ("text", "route"),
    [
        ("-pc_type lu", "assembled"),
        ("-pc_type redundant -redundant_pc_type jacobi", "assembled"),
        ("-elements_pc_type gamg", "elements"),
        ("-elements_pc_type hypre", "elements"),
        ("-elements_pc_type lu -elements_pc_factor_mat_solver_type mumps", "elements"),
    ],
)
def test_solver_options_take_effect(text, route):
    from petsc4py import PETSc

    if any(name in text and not PETSc.Sys.hasExternalPackage(name) for name in ("mumps", "hypre")):
        pytest.skip("this PETSc lacks the package")
    expected = parcpm.forward(turning_forward("assembled"), SELF).experiments["main"].u
    with options(text):
        result = parcpm.forward(turning_forward(route), WORLD)
    assert relative(result.experiments["main"].u, expected) < 1e-7
    assert "had no effect" not in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("text", ["", "-pc_type lu", "-pc_type gamg"])
def test_many_panels_share_their_sparse_matrix(monkeypatch, text):
    from petsc4py import PETSc

    from parcpm._march.linear import sparse, systems

    used, solve = set(), systems.System.set_step

    def spy(system, *arguments):
        pc = system.ksp.getPC()
        if system.A.comm.size == WORLD.size:  # and not a run that only checks the answer
            used.add((system.A.type, pc.getFactorSolverType() if pc.type == "lu" else pc.type))
        solve(system, *arguments)

    breaks = {"mesh.n": 3, "mesh.breaks": {"x": [0.2, 0.5, 0.7], "y": [0.3, 0.6]}}
    case = turning_forward("assembled").replace(breaks)
    expected = parcpm.forward(case, SELF).experiments["main"].u
    monkeypatch.setattr(sparse, "SHARED_FROM", 1)
    monkeypatch.setattr(systems.System, "set_step", spy)
    with options(text):
        assert relative(parcpm.forward(case, WORLD).experiments["main"].u, expected) < 1e-7
    if WORLD.size > 1:
        direct = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "redundant"
        assert used == {("mpiaij", "gamg" if "gamg" in text else direct)}


def test_mumps_is_reported_where_it_cannot_serve():
    with options("-pc_type lu -pc_factor_mat_solver_type mumps"):
        if WORLD.size == 1:
            with pytest.raises(parcpm.SolverError, match="mumps"):
                parcpm.forward(turning_forward("assembled"), WORLD)
        else:
            warnings = parcpm.forward(turning_forward("assembled"), WORLD).summary["warnings"]
            assert "-pc_factor_mat_solver_type had no effect" in " ".join(warnings)


class Narrow:
    """A communicator whose MPI counts to 1,000 and no further."""

    def __init__(self, comm):
        self._comm = comm

    def __getattr__(self, name):
        def call(*arguments):
            buffers = [each for each in arguments if isinstance(each, np.ndarray)]
            counts = [np.sum(each[1]) for each in arguments if isinstance(each, list)]
            assert max([0, *(each.size for each in buffers), *counts]) <= 1000, name
            answer = getattr(self._comm, name)(*arguments)
            return Narrow(answer) if name == "Split" else answer

        return call if name[0].isupper() else getattr(self._comm, name)


@pytest.mark.parametrize("way", ["columns", "products"])
def test_no_message_outgrows_what_mpi_can_count(monkeypatch, way):
    """The factors have 15,000 entries here, and a trajectory over 2,000."""
    case = with_readings(turning_plate(10, 16, degree=1), TRUTH, 0.02)
    case = case.replace({"solver": {"operator": "assembled", "jacobian": way}})
    expected = normal_equations(case, SELF)[1]
    monkeypatch.setattr("parcpm._parallel.collectives.MOST_ENTRIES", 1000)
    with opened(case, WORLD) as (problem, fit):
        groups = problem.plate.groups
        for name in ("team", "across"):
            object.__setattr__(groups, name, Narrow(getattr(groups, name)))
        problem.observations[0]._comm = Narrow(WORLD)
        with linearised(problem, problem.fit(fit.unknowns, fit.point)) as normal:
            assert relative(normal.gradient, expected) < 1e-9
            normal.product(fit.point[None])


def test_ranks_per_solve_must_divide_the_ranks():
    with pytest.raises(parcpm.InputError, match="does not divide"):
        parcpm.invert(everything_unknown(ranks_per_solve=WORLD.size + 1))


@pytest.fixture(params=["copies", "scalapack"])
def algebra(request, monkeypatch):
    from parcpm._inverse.algebra import factors

    monkeypatch.setattr(factors, "SHARED_FROM", 1 if request.param == "scalapack" else np.inf)
    if request.param == "scalapack" and not factors.is_divided(1):
        pytest.skip("this PETSc has no ScaLAPACK")
    return factors


@pytest.mark.parametrize("size", [1, 5, 150])
def test_a_shared_matrix_is_solved_inverted_and_diagonalised(algebra, size):
    from parcpm._inverse.algebra.spectrum import eigenpairs, extremes_of
    from parcpm._inverse.algebra.symmetric import Symmetric

    root, white = np.split(np.random.default_rng(1).normal(size=(size + 2, size)), [size])
    whole = root * np.geomspace(1, 1e-6, size) @ root.T + 1e-4 * np.eye(size)
    matrix, values = Symmetric.of(WORLD, whole), np.linalg.eigvalsh(whole)
    factor = algebra.cholesky_of(matrix)
    assert relative(factor.solve(white[0]), np.linalg.solve(whole, white[0])) < 1e-9
    assert extremes_of(factor).condition == pytest.approx(values[-1] / values[0], rel=5e-3)
    assert relative(factor.draws(white) @ np.linalg.cholesky(whole), white) < 1e-9
    assert relative(factor.inverted().copied().columns, np.linalg.inv(whole)) < 1e-9
    assert factor.log_determinant == pytest.approx(np.log(values).sum())
    found, vectors = eigenpairs(matrix)
    assert found == pytest.approx(values[::-1])
    assert (
        relative(
            np.sum(WORLD.allgather(vectors @ matrix.columns.T), 0),
            found[:, None] * np.hstack(WORLD.allgather(vectors)),
        )
        < 1e-12
    )


def test_a_matrix_that_is_not_positive_fails_on_every_rank(algebra):
    from parcpm._inverse.algebra.symmetric import Symmetric

    matrix = np.eye(200)
    matrix[130, 130] = -1
    with pytest.raises(np.linalg.LinAlgError):
        algebra.cholesky_of(Symmetric.of(WORLD, matrix))


def test_a_node_holds_one_copy_of_what_the_root_sends():
    from parcpm._parallel.faults import on_root
    from parcpm._parallel.streaming import is_shared

    film = np.arange(600_001, dtype=np.float32)
    found = on_root(WORLD, lambda: {"film": film.copy(), "turned": np.eye(900, 700).T, "name": "a"})
    assert np.array_equal(found["film"], film) and np.array_equal(found["turned"], np.eye(700, 900))
    assert is_shared(found["film"]) == (WORLD.size > 1) != found["film"].flags.writeable


def test_each_rank_may_write_to_its_result(monkeypatch):
    monkeypatch.setattr("parcpm._parallel.node.SHARED_FROM", 1)
    u = parcpm.forward(turning_forward("assembled"), WORLD).experiments["main"].u
    u[0] += 1
    WORLD.Barrier()
    assert (u[0] == 1).all()


@pytest.mark.parametrize("way", ["auto", "products"])
def test_inversion_of_experiments_side_by_side(way):
    case = three_experiments(degree=1, max_iterations=2).replace({"solver.jacobian": way})
    together, alone = parcpm.invert(case, WORLD), parcpm.invert(case, SELF)
    if way == "products" and WORLD.size > 1:
        assert together.summary["route"]["experiments side by side"] == str(min(3, WORLD.size))
    assert together.summary["counts"]["steps"] == alone.summary["counts"]["steps"]
    assert relative(together.k11, alone.k11) < 1e-7
    for name, each in alone.experiments.items():
        assert relative(together.experiments[name].u, each.u) < 1e-7


def test_a_fault_in_one_experiment_is_refused_by_the_teams_of_all():
    source = "where(0.05 < t < 0.1, log(-1 - x*t), 0)"
    tables = turning_plate(6, 40)
    experiments = [tables["experiment"] | {"name": name} for name in "abc"]
    experiments[1] |= {"source": source}
    with pytest.raises(parcpm.InputError, match="source: is nan"):
        parcpm.forward(parcpm.Case(**tables | {"experiment": experiments}), WORLD)


@pytest.mark.parametrize("way", ["columns", "products"])
def test_normal_equations_from_replays(monkeypatch, way):
    changes = {"time.steps": 20, "inverse.degree": 0, "inverse.unknowns": ["k11", "b"]}
    case = everything_unknown(sensors=3, jacobian=way).replace(changes)
    expected = normal_equations(case, SELF)
    replay_always(monkeypatch)
    found = normal_equations(case.replace({"solver.ranks_per_solve": WORLD.size}), WORLD)
    assert max(map(relative, found, expected)) < 1e-7


def test_a_late_fault_on_one_ranks_rows_is_refused_on_all():
    source = "where(y > 0.9, where(0.05 < t < 0.1, log(-1 - x*t), 0), 0)"
    case = parcpm.Case(**turning_plate(8, 40)).replace({"experiment.source": source})
    with pytest.raises(parcpm.InputError, match=r"experiment.source: is nan at .* t = 0.0[5-9]"):
        parcpm.forward(case.replace({"solver": ROUTES["diagonalisation"]}), WORLD)


@pytest.mark.parametrize("way", ["columns", "rows", "products"])
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size > 3 else WORLD.size}))
def test_normal_equations_without_the_sensors_errors(way, sharing):
    changes = {"experiment.uncertain": ALL_ERRORS, "inverse.degree": 0}
    changes |= {"inverse.unknowns": ["k11", "b", "g"], "uncertain.b": 0.1}
    case = everything_unknown(sensors=3, jacobian=way, ranks_per_solve=sharing).replace(changes)
    expected = normal_equations(everything_unknown(sensors=3).replace(changes), SELF)
    assert max(map(relative, normal_equations(case, WORLD), expected)) < 1e-6


@pytest.mark.parametrize("way", ["columns", "rows", "products"])
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size > 3 else WORLD.size}))
def test_normal_equations_with_lags_and_spots(way, sharing):
    changes = {"experiment.uncertain": {"lag": 0.01, "offset": 0.3}}
    case = every_instrument(jacobian=way, ranks_per_solve=sharing).replace(changes)
    expected = normal_equations(every_instrument().replace(changes), SELF)
    assert max(map(relative, normal_equations(case, WORLD), expected)) < 1e-6


def test_a_lagging_camera_on_a_cylinders_end_drops_the_same_outliers(monkeypatch):
    monkeypatch.setattr("parcpm._instrument.probe._CHUNK", 500)
    case = filmed_disc(spikes=True).replace({"mesh.n": [12, 6], "time.steps": 200})
    together, alone = (parcpm.invert(case, comm).summary for comm in (WORLD, SELF))
    assert together["constants"] == pytest.approx(alone["constants"], rel=1e-6)
    listed = [[(e["sensor"], e["t"]) for e in each["outliers"]] for each in (together, alone)]
    assert listed[0] == listed[1] and len(listed[0]) == 2


def test_a_design():
    changes = {"experiment.lag": "tau", "experiment.spot": None, "experiment.noise": 0.01}
    case = every_instrument().replace(changes | {"inverse": {"unknowns": ["tau", "q"]}})
    together, alone = (parcpm.design(case, 2, 0.1, comm=comm) for comm in (WORLD, SELF))
    assert together.sensors == alone.sensors
    assert together.constants_std == pytest.approx(alone.constants_std, rel=1e-4)


@pytest.mark.parametrize("filmed", [False, True])
def test_inversion_with_a_real_instrument(filmed, monkeypatch):
    monkeypatch.setattr("parcpm._instrument.probe._CHUNK", 2000)
    tables, stated = rigs.rod(0, lasts=45, late=10, **ROD_ERRORS), ROD_ERRORS
    if filmed:
        tables = rigs.plate(0, lasts=0.4, pixels=(12, 16), **CAMERA_ERRORS | {"position": 3e-3})
        stated = CAMERA_ERRORS | {"position": 0}
    changes = {STATED: stated, "constants.c": 1, "uncertain.c": 0.02}
    changes |= {"material.capacity": f"c*{tables['material']['capacity']}"}
    changes |= {"mesh.n": 14, "time.steps": 20 if filmed else 120}
    together, alone = (summary_of(tables, changes, comm) for comm in (WORLD, SELF))
    assert together["constants"] == pytest.approx(alone["constants"], rel=1e-7)
    assert causes(together) == causes(alone)
    assert causes(alone)[0] == ("position" if filmed else "clock")
    for name, budget in alone["budget"].items():
        assert together["budget"][name] == pytest.approx(budget, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("cause", ["temperature", "thickness"])
def test_diagnosis_of_the_model(cause):
    case = parcpm.load(REFERENCE_CASES / "overlooked" / cause / "case.toml")
    together, alone = (parcpm.invert(case, comm).summary for comm in (WORLD, SELF))
    assert causes(together) == causes(alone) == [cause]
    assert together["diagnosis"][0]["lines"] == alone["diagnosis"][0]["lines"]
    assert together["constants_std"] == pytest.approx(alone["constants_std"], rel=1e-3)


def test_the_noise_of_logged_inputs(tmp_path):
    tables = rigs.with_log(rigs.logged_ends(0, sensors=4), tmp_path / f"log{WORLD.rank}.csv")
    together, alone = (summary_of(tables, {}, comm) for comm in (WORLD, SELF))
    assert alone["budget"]["k0"]["inputs"] > 0
    assert together["budget"]["k0"] == pytest.approx(alone["budget"]["k0"], rel=1e-3, abs=1e-5)


def test_what_forward_measures_of_itself():
    """Ringing that is damped, a mesh that is doubted, and readings just after a bath is stepped."""
    for case in (jointed(), jointed().replace({"mesh.breaks": {}}), bath(tolerance=1e-3)):
        together, alone = (parcpm.forward(case, comm) for comm in (WORLD, SELF))
        assert together.summary["warnings"] == alone.summary["warnings"]
        assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-7


def test_inversion_that_is_stopped_and_takes_its_loads_anew():
    together, alone = (parcpm.invert(second_example(), comm) for comm in (WORLD, SELF))
    assert together.summary["succeeded"]
    assert relative(together.k22, alone.k22) < 1e-5


@pytest.mark.parametrize(
    "make",
    [
        lambda: everything_unknown(ranks_per_solve=WORLD.size, **ROUTES["diagonalisation"]),
        lambda: everything_moving("cylinder", 7),
        lambda: three_experiments(degree=1),
        lambda: every_function(True, ranks_per_solve=WORLD.size),
        lambda: everything_hot(True, ranks_per_solve=WORLD.size, **ROUTES["diagonalisation"]),
        lambda: every_instrument("cylinder", ranks_per_solve=WORLD.size),
    ],
    ids=["shared rows", "moving", "experiments", "functions", "hot", "instruments"],
)
def test_the_forward_map(make):
    case, found = make(), []
    for comm in (WORLD, SELF):
        alone = {"solver.ranks_per_solve": None} if comm is SELF else {}
        with parcpm.forward_map(case.replace(alone), comm) as model:
            point = nudged(model.start)
            jacobian = model.jacobian(point)
            assert adjoint_gap(jacobian) < 1e-9
            found.append([model(point), jacobian @ point, jacobian.T @ model.readings])
            if comm.size > 1:
                with pytest.raises(parcpm.InputError, match="same on all ranks"):
                    model(point + comm.rank)
    assert max(map(relative, *found)) < 1e-7


@pytest.mark.parametrize("inverse", [{"degree": 3}, {"prior": "sharp", "cells": 3}], ids=str)
def test_draws(inverse):
    case = with_readings(turning_plate(6, 8, method="bayes", **inverse), TRUTH, 0.1)
    together, alone = (parcpm.invert(case, comm).draw(3, seed=0) for comm in (WORLD, SELF))
    assert relative(together["k11"], alone["k11"]) < 1e-5
