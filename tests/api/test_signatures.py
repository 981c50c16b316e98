"""The public names are documented, and their types reach a user's type checker."""

import inspect
import re
import sys

import pytest
from support import ROOT
from support.commands import execute

import parcpm

PUBLIC = [getattr(parcpm, name) for name in parcpm.__all__]
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each)] + [
    method
    for owner in (parcpm.Case, parcpm.Result, parcpm.ForwardMap)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_the_docstring_has_each_parameter_and_the_value(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = ", ".join(re.findall(r"^\**(\w.*) : ", text, re.MULTILINE))
    assert described == ", ".join(name for name in signature.parameters if name != "self")
    assert ("\nReturns\n" in text) == (signature.return_annotation is not None)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/api.rst").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(parcpm.__all__)


@pytest.mark.slow
def test_a_type_checker_finds_a_users_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(
        "import parcpm\n"
        "result = parcpm.invert(parcpm.example('rod'), callback=lambda s: print(s.misfit))\n"
        "parcpm.invert('case.toml')\n"
        "parcpm.invret\n"
        "result.k44\n"
    )
    command = sys.executable, "-m", "mypy", "--follow-imports=silent", "script.py"
    job = execute(*command, cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}, expect=(1,))
    assert re.findall(r"^(.*:\d+): error", job.stdout, re.MULTILINE) == [
        f"script.py:{line}" for line in (3, 4, 5)
    ]
