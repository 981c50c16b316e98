"""The experiments of benchmarks/rigs.py and sheets.py as cases, and the independent solver."""

import runpy
from types import SimpleNamespace

import parcpm
from support import ROOT

rigs = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "rigs.py")))
sheets = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "sheets.py")))
galerkin = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "galerkin.py")))
series = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "series.py")))
hot_rigs = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "hot_rigs.py")))
ROD_ERRORS = {"offset": 0.3, "position": 0.001}
CAMERA_ERRORS = {"offset": 0.1, "gain": 0.02, "position": 2e-4, "flicker": 0.03}
STATED = "experiment.uncertain"


def summary_of(tables, changes=None, comm=None):
    return parcpm.invert(parcpm.Case(**tables).replace(changes or {}), comm).summary


def causes(summary):
    return [each["cause"] for each in summary["diagnosis"]]


def in_standard_errors(summary, truth):
    return [(v - truth[n]) / summary["constants_std"][n] for n, v in summary["constants"].items()]
