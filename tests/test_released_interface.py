"""What releases 0.1.0 and 0.2.0 offered. Later ones may add to these lists, and take nothing away.

Only public names are used here, and the command `parcpm` as the package declares it.
"""

import inspect
import os
import re
import tomllib
from functools import reduce
from importlib import metadata
from itertools import product
from pkgutil import resolve_name

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import ROOT
from support.commands import PARCPM, execute, summary_of

import parcpm


def expanded(text):
    """The words of a text, with braces expanded as by a shell."""
    for word in text.split():
        parts = [part.split(",") for part in re.split("[{}]", word)]
        yield from map("".join, product(*parts))


# Cases

CASE = """
constants = { c = 1.0 }
mesh = { n = 4 }
time = { end = 1.0, steps = 4 }
material = { k = "c" }
inverse = { unknowns = ["c"] }

[experiment]
initial = 0.0
source = "6*t*x"
sensors = "sensors.csv"
readings = "log.csv"
noise = 0.01
"""
TABLES = {
    "sensors": [["name", "x", "y"], ["a", 0, 0], ["b", 1, 1]],
    "log": [["t", "a", "b"], [0, 0, 0], [1, 1, 2]],
    "power": [["t", "value"], [0, 0], [1, 2]],
    "frame": [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
}
FILMED = {"experiment.sensors": None, "experiment.readings": None}
FILM = FILMED | {"experiment.frames": {"files": "film.npy", "rate": 2.0}}
FIELD = {"inverse.unknowns": ["k"]}
ROD = {"mesh.shape": "rod", "experiment.readings": None}
SIDES = [
    {"type": "robin", "h": "c", "value": "t"},
    {"type": "flux", "value": 1},
    {"type": "dirichlet", "value": 1},
    {"type": "insulated"},
]
FIELDS = [2, "1 + c*x*y", {"file": "frame.csv"}, lambda x, y: 1 + x * y, np.ones((3, 4))]
DEVIATIONS = [0.01, [0.01, 0.02], {"a": 0.01, "default": 0.02}]
TIMES = {
    "time": ["t", 1],
    "time_scale": [1.0],
    "date_order": ["dmy", "mdy", "ymd"],
    "start": [0.0],
}

# A table, the changes to CASE that it needs, and values that each of its keys takes.
KEYS = [
    ("", {}, {"format": [1], "mesh": ["mesh.toml"], "constants.c": [2, "pi/6"]}),
    ("", {}, {"uncertain.c": [0.1], "time.end": [2]}),
    ("", {}, {"experiment": [[{"name": name, "initial": 0} for name in "ab"]]}),
    (
        "mesh",
        {},
        {
            "shape": ["plate", "cylinder"],
            "size": [2, [2, 1], ["2*c", 1]],
            "n": [5, [5, 6], "auto"],
            "breaks": ["auto", {"x": [0.5], "y": ["c/2"]}, {"x": 0.5}],
            "closure": ["penalty", "substitution"],
        },
    ),
    ("", ROD | {"experiment.sensors": {"a": 0.5, "b": "c"}}, {"mesh.size": [[1], ["c"]]}),
    ("time", {}, {"steps": [5, "auto"], "startup": [0, 2, "auto"]}),
    ("material", {"experiment.initial": "c"}, dict.fromkeys(["k", "theta", "capacity"], FIELDS)),
    ("material", {"material": {"k11": 1, "k22": 1, "theta": "c"}}, {"k11": FIELDS, "k22": FIELDS}),
    ("truth", {}, {key: [2, "pi"] for key in ("k", "k11", "k22", "theta", "capacity", "c")}),
    (
        "experiment",
        {},
        {
            "name": ["run 1"],
            "initial": FIELDS,
            "source": FIELDS,
            "loss": [{"h": 1}, {"h": "c", "value": "t"}],
            **dict.fromkeys(["left", "right", "bottom", "top"], SIDES),
            "sensors": [{"a": [0, 0], "b": ["c", 1]}, {"file": "sensors.csv", "scale": 0.5}],
            "readings": [([0, 1], np.ones((2, 2))), {"file": "untimed.csv", "rate": 1}],
            "noise": DEVIATIONS,
            **dict.fromkeys(expanded("uncertain.{offset,gain,position,drift}"), DEVIATIONS),
        },
    ),
    ("experiment", FILMED, {"sensors": [[[0, 0], [1, 1]]], "times": [3, [0.5, 1]]}),
    ("experiment", FILM, {"initial": ["first frame"], "uncertain.flicker": [0.1]}),
    (
        "experiment.readings",
        {},
        {
            **TIMES,
            "columns": [[2, 3], ["b", "a"], {"a": "b", "b": "a"}],
            "valid": [[-1, 3]],
            "scale": [2],
            "offset": [-273.15],
            "rest": [0.5, [0, 0.5]],
            "every": [1],
        },
    ),
    (
        "experiment.frames",
        FILM,
        {
            "files": ["frame.csv", "fr*.csv", ["frame.csv"], np.ones((2, 3, 3))],
            "start": [0.5],
            "extent": [[0, 0.5, 0, 1]],
            "crop": [[0, 2, 1, 3]],
            "mask": ["frame.csv", np.ones((3, 3))],
            "keep": ["x > 0.3"],
            "dead": [[[1, 2]]],
            "valid": [[0, 8]],
            "scale": [2],
            "offset": [-273.15],
            "rest": [0.2, [0, 0.2]],
            "every": [2],
            "shape": [[3, 3]],
            "count": [3],
        },
    ),
    (
        "experiment.source",
        {"experiment.source": {"file": "power.csv"}},
        {**TIMES, "column": [2, "value"], "along": ["t", "x", "y"], "scale": [2, "c*x"]},
    ),
    (
        "experiment",
        {},
        {
            "source": [{"file": "untimed.csv", "rate": 1, "column": "a"}],
            "initial": [
                {"file": "frame.csv", "extent": [0, 1, 0, 1]},
                {"file": "earlier", "dataset": "experiments/main/u", "at": 0.5},
            ],
        },
    ),
    (
        "inverse",
        {},
        {
            "unknowns": ["c", ["k"], ["k11", "k22", "theta"]],
            "tau": [1.5],
            "max_iterations": [0],
            "bounds": [{"c": [0, np.inf]}],
        },
    ),
    (
        "inverse",
        FIELD,
        {
            "method": ["lm", "bayes", "published"],
            "prior": ["smooth", "sharp"],
            "scaling": ["first", "second", "identity"],
            "degree": [2, [2, 3]],
        },
    ),
    ("inverse", FIELD | {"inverse.prior": "sharp"}, {"cells": [2, [2, 3]]}),
    ("inverse", {"inverse.unknowns": ["k11", "k22", "theta"]}, {"theta_degree": [2]}),
    (
        "solver",
        {},
        {
            "operator": ["auto", "assembled", "matrix-free"],
            "preconditioner": ["auto", "diagonalisation", "elements"],
            "jacobian": ["auto", "columns", "rows", "products"],
            "sensitivities": ["auto", "exact", "coarse"],
            "ranks_per_solve": ["auto", 1],
            "tolerance": [1e-10, 0.1],
            "verify": [True, False],
        },
    ),
]
SEPARATORS = {",": ",", ";": ";", "\t": "\t", "tab": "\t", " ": " ", "space": " ", "|": "|"}


def write_table(path, rows, separator=","):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """CASE, and the files that KEYS names."""
    folder = tmp_path_factory.mktemp("case")
    (folder / "case.toml").write_text(CASE)
    (folder / "mesh.toml").write_text("n = 5")
    for name, rows in TABLES.items():
        write_table(folder / f"{name}.csv", rows)
    write_table(folder / "untimed.csv", [row[1:] for row in TABLES["log"]])
    np.save(folder / "film.npy", np.arange(27.0).reshape(3, 3, 3) / 4)
    parcpm.forward(parcpm.load(folder / "case.toml")).save(folder / "earlier", plot=False)
    return folder


@pytest.mark.parametrize(
    ("key", "needs", "values"),
    [
        pytest.param(dotted := f"{table}.{key}".lstrip("."), needs, values, id=dotted)
        for table, needs, keys in KEYS
        for key, values in keys.items()
    ],
)
def test_case_keys(key, needs, values, folder):
    case = parcpm.load(folder / "case.toml", needs)
    for value in values:
        assert isinstance(case.replace({key: value}), parcpm.Case)
    with pytest.raises(parcpm.InputError):  # so the key was not merely passed over
        case.replace({key: {"nonsense": "nonsense"}})


@pytest.mark.parametrize(
    ("key", "name"),
    [("sensors", "sensors"), ("readings", "log"), ("source", "power"), ("frames", "frame")],
)
def test_keys_for_the_form_of_a_file(key, name, folder, tmp_path):
    def load(file, **options):
        table = {"files": file, "rate": 1} if key == "frames" else {"file": file}
        needs = FILMED if key == "frames" else {"experiment.readings": None}
        return parcpm.load(folder / "case.toml", needs | {f"experiment.{key}": table | options})

    rows, text = TABLES[name], tmp_path / "table.txt"
    for word, separator in SEPARATORS.items():
        write_table(text, [["title"], *rows], separator)
        load(text, separator=word, skip=1, encoding="cp1251", decimal=".", missing=[-1, "none"])
    load(text, decimal=",", skip=1, missing=-1)
    book = openpyxl.Workbook()
    for sheet, row in product([book.active, book.create_sheet("second")], rows):
        sheet.append(row)
    book.save(tmp_path / "table.xlsx")
    load(tmp_path / "table.xlsx", sheet="second")
    with pytest.raises(parcpm.InputError, match="third"):
        load(tmp_path / "table.xlsx", sheet="third")
    headings, *numbers = rows
    columns = dict(zip(headings, map(list, zip(*numbers, strict=True)), strict=True))
    columns.pop("name", None)
    content = rows if key == "frames" else columns
    savemat(tmp_path / "table.mat", {"first": content, "second": content})
    load(tmp_path / "table.mat", dataset="second")
    with pytest.raises(parcpm.InputError, match="third"):
        load(tmp_path / "table.mat", dataset="third")


FORMULAS = {
    "sin(pi/6) + cos(0) + tan(pi/4) + tanh(log(2))": 3.1,
    "exp(log(3)) + sqrt(4) + abs(-1) + erf(9)": 7,
    "atan2(1, 0)/pi + min(3, 2, 4) + max(1, 5, 2) + where(0, 1, 2)": 9.5,
    "(1 < 2 <= 2) + (3 > 2 >= 2) + (1 == 1) + (1 != 1)": 3,
    "2^3^2 + -2**2 - 6/3*2": 504,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas(formula, folder):
    result = parcpm.forward(parcpm.load(folder / "case.toml", {"constants.c": formula}))
    assert result.k11 == pytest.approx(FORMULAS[formula])


# Python

RUN = "case, comm=None, *, checkpoint=None, resume=False, max_time=None, progress=False"
SIGNATURES = {
    "load": "path, overrides=None",
    "examples": "",
    "example": "name, folder=None, *, comm=None",
    "synth": "case, folder=None, *, seed=0, comm=None, progress=False",
    "check": "case, comm=None, *, progress=False",
    "forward": RUN,
    "invert": f"{RUN}, callback=None",
    "open_result": "folder",
    "Case.replace": "self, overrides",
    "Result.field_at": "self, name, x, y=None",
    "Result.temperature_at": "self, t, x, y=None, *, experiment=None",
    "Result.plot": "self",
    "Result.save": "self, folder, *, plot=True",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_functions(name):
    """Each released call binds the same values to the same names, with the same defaults."""
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None"))
    now = inspect.signature(reduce(getattr, name.split("."), parcpm))
    every = {key: key for key in then.parameters}
    placed = [key for key in every if then.parameters[key].kind != inspect.Parameter.KEYWORD_ONLY]
    needed = [key for key in every if then.parameters[key].default is inspect.Parameter.empty]
    for arguments, keywords in ((placed, {}), (needed, {}), ([], every)):
        old, new = then.bind(*arguments, **keywords), now.bind(*arguments, **keywords)
        old.apply_defaults()
        new.apply_defaults()
        assert old.arguments.items() <= new.arguments.items()


def test_names():
    classes = {"Case", "Result", "Snapshot", "InputError", "SolverError", "Interrupted"}
    assert classes | {name.split(".")[0] for name in SIGNATURES} <= set(parcpm.__all__)
    assert issubclass(parcpm.InputError, ValueError)
    assert issubclass(parcpm.SolverError, RuntimeError)
    assert issubclass(parcpm.Interrupted, RuntimeError)
    assert parcpm.__version__ == metadata.version("parcpm")


def test_examples():
    names = "isotropic orthotropic turning laser rod flash heater joint flaw nematic published"
    assert set(names.split()) <= parcpm.examples().keys()


def test_snapshots(folder):
    def stop(snapshot):
        seen.append(snapshot)
        raise StopIteration

    seen = []
    with pytest.raises(parcpm.Interrupted):
        parcpm.invert(parcpm.load(folder / "case.toml"), callback=stop)
    (first,) = seen
    assert isinstance(first, parcpm.Snapshot)
    assert (first.iteration, first.constants) == (0, {"c": 1.0})
    assert first.misfit > 0 and first.seconds > 0
    assert first.k11.shape == first.k22.shape == (first.y.size, first.x.size)


# Results. A name is of an entry of summary.json, or with a leading / of a dataset of result.h5.

EVERY_RUN = """
format command files ranks peak_memory notes warnings checksums route/operator
seconds/{total,forward,misfit,jacobian,step,verify} counts/{steps,ksp_iterations}
versions/{parcpm,python,numpy,scipy,petsc,slepc,mpi4py,mpi,kernels}
discretisation/{shape,chosen,nodes,steps,switches} discretisation/{breaks,n}/{x,y}
/{case,summary,x,y,k11,k22,axes} /breaks/{x,y} /views/main/0
/experiments/main/{t,u} /experiments/main/sensors/{names,x,y,t,model}
"""
EVERY_INVERSION = f"""{EVERY_RUN}
method unknowns tau stop reason succeeded iterations jacobians misfit residual condition noise/main
constants constants_std budget instrument diagnosis route/{{jacobian,sensitivities}}
discretisation/error_to_noise/{{mesh,steps}} /{{k11,k22}}_truth
/experiments/main/sensors/readings /experiments/main/residuals/{{t,x,y,by_time,by_place,noise}}
/history/{{iteration,misfit,residual,damping,step,eigenvalue_min,eigenvalue_max,condition,seconds}}
"""
EVERY_UNKNOWN = "errors/? discretisation/shift/? discretisation/shift_of/{mesh,steps}/?"
EVERY_UNKNOWN += " /history/error_?"
ERRORS = {"offset": 0.01, "gain": 0.01, "position": 0.005, "drift": 0.01}
SENSORS = {f"s{i}{j}": [i / 3, j / 2] for i in range(4) for j in range(3)}
CAMERA = {
    "experiment.sensors": None,
    "experiment.frames": {"shape": [5, 6]},
    "experiment.uncertain": ERRORS | {"flicker": 0.01},
}
PLATE = {
    "constants": {"c": 0.4, "power": 40.0},
    "mesh": {"n": 6},
    "time": {"end": 0.3, "steps": 12},
    "material": {"k": "c"},
    "experiment": {
        "initial": 0.0,
        "source": "power*t*(x*x + y - 3*x*y)",
        "sensors": SENSORS,
        "times": 6,
        "noise": 0.01,
    },
    "truth": {"c": 0.5},
}
VARYING = {"truth": {"k": "0.5 + 0.1*x"}, "inverse.unknowns": ["k"]}
RUNS = {
    "constants": (
        {"inverse.unknowns": ["c"], "uncertain.power": 0.1, "experiment.uncertain": ERRORS},
        """trusted {constants,constants_std}/c
        budget/c/{noise,correlation,discretisation,offset,gain,position,drift,power}
        instrument/main/s11/{offset,gain,x,y,drift}{,_std}
        /experiments/main/instrument/{offset,gain,x,y,drift}""",
    ),
    "camera": (
        CAMERA | {"inverse.unknowns": ["c"]},
        """budget/c/flicker instrument/main/camera/{offset_rms,flicker_rms}
        instrument/main/camera/{gain,x,y,drift}{,_std}
        /experiments/main/instrument/{offset,gain,x,y,drift,flicker}""",
    ),
    "lm": (
        VARYING | {"inverse.degree": 2, "solver.jacobian": "products"},
        "counts/products structure/variation/{called_for,gain,noticeable,reason}",
    ),
    "bayes": (
        {
            "material": {"k11": 0.5, "k22": 0.25, "theta": 0.3},
            "truth": {"k11": "0.6 + 0.2*x", "k22": 0.2, "theta": "0.4 + t"},
            "inverse": {"unknowns": ["k11", "k22", "theta"], "method": "bayes", "degree": 2},
        },
        """trusted degree effective_parameters /spectrum /{k11,k22}_{std,support}
        structure/{variation,anisotropy}/{called_for,gain,noticeable,reason}
        /theta/{t,value,determined,std,truth}""",
    ),
    "sharp": (
        VARYING | {"inverse.prior": "sharp", "inverse.cells": [3, 2]},
        """trusted cells effective_parameters /{k11,k22}_{std,support}
        structure/variation/{called_for,gain,noticeable,reason}
        /cells/{x,y} /cells/{k11,k22}{,_std}""",
    ),
}


def member(whole, name):
    for part in name.split("/"):
        whole = whole[part] if isinstance(whole, dict) else getattr(whole, part)
    return whole


def assert_has(result, names, folder):
    """The names are in the files, and the result has them too."""
    result.save(folder, plot=False)
    summary = summary_of(folder)
    assert {"result.h5", "result.xdmf", "summary.json"} <= set(summary["files"])
    with h5py.File(folder / "result.h5") as file:
        assert file.attrs["format"] == summary["format"]
        for name in expanded(names):
            if name.startswith("/"):
                assert isinstance(file[name], h5py.Dataset)
                assert name.startswith("/views") or member(result, name[1:]) is not None
                continue
            table, _, key = name.rpartition("/")
            for each in [summary] if name in ("format", "files") else [summary, result.summary]:
                assert key in (member(each, table) if table else each), name


def test_the_result_of_forward(tmp_path):
    chosen = {"mesh.n": "auto", "time.steps": "auto", "solver.tolerance": 0.01}
    result = parcpm.forward(parcpm.Case(**PLATE).replace(chosen))
    names = "route/{mesh,steps} discretisation/error discretisation/error_of/{mesh,steps}"
    assert_has(result, f"{EVERY_RUN} {names}", tmp_path)
    assert result.summary["command"] == "forward"
    assert result.summary["discretisation"]["chosen"] == ["mesh", "steps"]
    assert (tmp_path / "readings.csv").read_text().startswith(",".join(["t", *SENSORS]))
    absent = "theta cells spectrum {k11,k22}_{std,support} experiments/main/residuals"
    assert all(member(result, name) is None for name in expanded(absent))
    assert result.history == result.experiments["main"].instrument == {}


@pytest.mark.parametrize("run", RUNS)
def test_the_result_of_invert(run, tmp_path):
    changes, names = RUNS[run]
    result = parcpm.invert(parcpm.synth(parcpm.Case(**PLATE).replace(changes)))
    for unknown in result.summary["unknowns"]:
        names += " " + EVERY_UNKNOWN.replace("?", unknown)
    assert_has(result, f"{EVERY_INVERSION} {names}", tmp_path)
    assert result.summary["command"] == "invert"
    assert result.summary["stop"] == ("discrepancy" if run == "lm" else "converged")
    assert result.experiments["main"].filmed == (run == "camera")


def test_the_entries_of_a_diagnosis():
    case = parcpm.Case(**PLATE, inverse={"unknowns": ["c"]})
    unstated = parcpm.synth(case.replace({"experiment.uncertain.offset": 0.1}))
    summary = parcpm.invert(unstated.replace({"experiment.uncertain": None})).summary
    entry = summary["diagnosis"][0]
    assert (entry["cause"], entry["experiment"]) == ("offset", "main")
    assert 0.5 < entry["share"] <= 1 and "offset" in entry["advice"]
    assert summary["succeeded"] is summary["trusted"] is False


# The command line

SOLVING = "case.toml -o d --output d --set a.b=1 --resume --no-plot --max-time 60 --max-time 1:00"
LINES = [
    f"invert {SOLVING} --max-time 1:00:00 --max-time 1-0:00:00",
    f"forward {SOLVING} -ksp_type gmres -log_view",
    "synth case.toml -o d --output d --set a.b=1 --seed 3",
    "check case.toml --set a.b=1",
    "example laser -o d --output d",
    "plot d -o f.png --output f.pdf -o f.svg",
    "gather d e -o f.csv --output f.csv",
    "scale weak case.toml -o d --output d --run forward --run invert --ranks 1,2 --n 8 --repeat 2 "
    "--exponent 3 --set a.b=1 --launcher srun --slurm --sbatch=--time=5 --report",
    "doctor",
]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_command_lines(line, capsys, monkeypatch):
    """The help names each flag, and is printed only once the values before it are accepted."""
    monkeypatch.setattr(os, "environ", dict(os.environ))  # the command limits the threads there
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    with pytest.raises(SystemExit) as leaving:
        resolve_name(scripts["parcpm"])([*line.split(), "--help"])
    assert not leaving.value.code
    flags = re.compile(r"(?<![\w=-])(--[a-z-]+|-[a-z]\b)")
    text = capsys.readouterr().out
    assert {"-h", *flags.findall(line)} <= set(flags.findall(text))
    if line.startswith("scale"):
        assert {"strong", "weak", "size"} <= set(re.findall(r"\w+", text))


def test_the_version_and_the_list_of_examples():
    assert execute(*PARCPM, "--version").stdout == f"parcpm {parcpm.__version__}\n"
    lines = execute(*PARCPM, "example").stdout.splitlines()
    assert parcpm.examples().keys() <= {word for line in lines for word in line.split()[:1]}


@pytest.mark.parametrize(
    ("code", "line"),
    [
        (0, "forward"),
        (1, "forward --set solver.operator=matrix-free -ksp_max_it 0"),
        (2, "forward --set mesh.nonsense=1"),
        (3, "invert --set inverse.max_iterations=0"),
        (75, "invert --max-time 0"),
    ],
)
def test_exit_codes(code, line, folder, tmp_path):
    command, *options = line.split()
    words = [command, folder / "case.toml", "-o", tmp_path, "--no-plot", *options]
    execute(*PARCPM, *words, expect=[code])
    assert (tmp_path / "summary.json").exists() == (code in (0, 3))
