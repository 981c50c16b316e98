"""What release 0.1.0 offered. Later releases may add to these lists, and take nothing away."""

import dataclasses
import inspect
from importlib import metadata

import pytest

import parcpm
from parcpm._case import schema
from parcpm._cli.arguments import parse

TEXT = "encoding separator decimal skip sheet missing"
TIMES = f"{TEXT} time time_scale date_order rate start"
KEYS = {
    schema.CaseKeys: "format constants mesh time material experiment inverse solver truth",
    schema.MeshKeys: "size n closure",
    schema.TimeKeys: "end steps startup",
    schema.MaterialKeys: "k k11 k22 theta capacity",
    schema.ExperimentKeys: "name initial source loss left right bottom top sensors readings frames "
    "noise times",
    schema.SideKeys: "type h value",
    schema.LossKeys: "h value",
    schema.InverseKeys: "unknowns method scaling tau max_iterations degree theta_degree bounds",
    schema.SolverKeys: "operator preconditioner jacobian ranks_per_solve",
    schema.SensorFile: f"{TEXT} file scale",
    schema.ReadingsFile: f"{TIMES} file columns rest every",
    schema.FieldFile: f"{TIMES} file column along extent dataset at scale",
    schema.Frames: f"{TEXT} files dataset rate start extent crop mask keep dead valid scale offset "
    "rest every shape count",
}


@pytest.mark.parametrize("table", KEYS, ids=lambda table: table.__name__)
def test_case_keys(table):
    assert set(KEYS[table].split()) <= table.model_fields.keys()


@pytest.mark.parametrize(
    ("function", "names", "required"),
    [
        (parcpm.load, ["path", "overrides"], 1),
        (parcpm.forward, ["case", "comm"], 1),
        (parcpm.invert, ["case", "comm"], 1),
        (parcpm.open_result, ["folder"], 1),
        (parcpm.Case.replace, ["self", "overrides"], 2),
        (parcpm.Result.save, ["self", "folder", "plot"], 2),
    ],
)
def test_functions(function, names, required):
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(names)] == names
    signature.bind(*names[:required])


def test_examples():
    assert {"isotropic", "orthotropic", "turning", "laser"} <= parcpm.examples().keys()


def test_classes():
    names = [
        "x",
        "y",
        "k11",
        "k22",
        "experiments",
        "summary",
        "case",
        "axes",
        "history",
        "theta",
        "spectrum",
    ]
    names += [f"{k}_{part}" for k in ("k11", "k22") for part in ("std", "support", "truth")]
    assert set(names) <= {field.name for field in dataclasses.fields(parcpm.Result)}
    assert issubclass(parcpm.InputError, ValueError)
    assert issubclass(parcpm.SolverError, RuntimeError)
    assert parcpm.__version__ == metadata.version("parcpm")


@pytest.mark.parametrize(
    "line",
    [
        "invert c.toml -o d --set a.b=1 --resume --max-time 1:00 --no-plot",
        "forward c.toml --output d --set a.b=1 --resume --max-time 60 --no-plot",
        "synth c.toml -o d --set a.b=1 --seed 3",
        "check c.toml --set a.b=1",
        "example laser -o d",
        "plot d",
        "gather d e -o f.csv",
        "scale weak c.toml -o d --run forward --ranks 1,2 --n 8 --repeat 2 --exponent 3 "
        "--set a.b=1 --launcher srun --slurm --sbatch=--time=5 --report",
        "doctor",
    ],
)
def test_command_lines(line):
    assert parse(line.split()).command == line.split()[0]
