"""Every code block of the manual does what its page says."""

import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from pages import PAGES, blocks_of, is_printed
from support import ROOT
from support.commands import PARCPM, execute
from support.mpi import mpi_env, mpirun

import parcpm

ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{mpi_env['PATH']}"}
NOT_RUN = ("not run: installs", "not run: needs a cluster")


def example(name, into="."):
    return lambda: execute(*PARCPM, "example", name, "-o", into)


def tutorial_log():
    shutil.copy(ROOT / "docs/rod-log.csv", ".")


def tutorial_case():
    Path("case.toml").write_text(blocks_of(ROOT / "docs/tutorial.md")[2].code)


def overlooked():
    shutil.copytree(ROOT / (folder := "benchmarks/cases/overlooked"), folder)


def save_film(film):
    Path("ir").mkdir()
    for number, frame in enumerate(film):
        np.savetxt(f"ir/{number}.csv", frame, fmt="%.2f", delimiter=",")


def film_of_the_first_case():
    tables = tomllib.loads(blocks_of(ROOT / "docs/case-file.md")[0].code)
    tables["experiment"] = {"initial": 20, "front": tables["experiment"]["front"]}
    x, y = (np.arange(40) + 0.5) / 500, (np.arange(30)[::-1, None] + 0.5) / 500
    film = parcpm.forward(parcpm.Case(**tables)).temperature_at(
        np.arange(101)[:, None, None] / 5, x, y
    )
    save_film(film + 0.03 * np.random.default_rng(0).standard_normal(film.shape))


def data_files():
    noise = np.random.default_rng(0).normal
    np.savetxt("logger.txt", noise(20, 0.1, (1200, 4)), fmt="%.2f")
    save_film(noise(20, 0.1, (3, 480, 640)))
    Path("power.csv").write_text("t,power\n0,0\n12,1e6\n")
    Path("log.lvm").write_text("X_Value\tBath\tAir\n0\t20\t19\n12\t25\t19\n")
    plate = {
        "constants": {"gain": 1.0},
        "mesh": {"size": [0.08, 0.06]},
        "time": {"end": 10.0},
        "material": {"k11": 3.0, "k22": 1.0, "capacity": 1.5e6},
    }
    logged = {"initial": 20, "sensors": "sensors.csv", "readings": "readings.csv", "noise": 0.1}
    for name, keys in (("logged", logged), ("later", logged), ("filmed", {"initial": 20})):
        Path(f"{name}.toml").write_text(tomli_w.dumps(plate | {"experiment": keys}))
    parcpm.forward(parcpm.Case(**plate, experiment={"initial": 20})).save("earlier-run", plot=False)


TAKEN_FOR_GRANTED = {
    "docs/case-file.md": [film_of_the_first_case],
    "docs/clusters.md": [example("turning")],
    "docs/commands.md": [example("turning")],
    "docs/data-files.md": [data_files],
    "docs/errors.md": [tutorial_log, tutorial_case, overlooked],
    "docs/python.md": [example("isotropic", "plate-0"), example("published", "plate-1")],
    "docs/restarts.md": [example("published")],
    "docs/tutorial.md": [tutorial_log],
}


def run(*command, code=0):
    job = execute(*command, env=ENVIRONMENT, expect=(code,))
    return job.stdout + job.stderr


def merge(case, fragment):
    tables = tomllib.loads(case.read_text())
    for name, keys in tomllib.loads(fragment).items():
        tables[name] = tables.get(name, {}) | keys
    case.write_text(tomli_w.dumps(tables))


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [str(page.relative_to(ROOT)) for page in PAGES if "```" in page.read_text("utf-8")]
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for prepare in TAKEN_FOR_GRANTED.get(page, ()):
        prepare()
    blocks, script, output = blocks_of(ROOT / page), "", ""
    assert 2 * len(blocks) == (ROOT / page).read_text("utf-8").count("```")
    for comment, language, code in blocks:
        match language, comment.split():
            case "sh", _ if comment in NOT_RUN:
                pass
            case "sh", [] | ["exit", _]:
                output = run("bash", "-euc", code, code=int(comment[5:] or 0))
            case "python", []:  # a block may use the names of those before it
                output = run(sys.executable, "-c", script := script + code)
            case "python", ["on", ranks, "ranks"]:
                output = run(*mpirun(ranks), sys.executable, "-c", code)
            case "text", []:
                for line in code.splitlines():
                    assert is_printed(line, output), f"{line}\nis not in\n{output}"
            case _, ["file:", name]:
                Path(name).write_text(code, "utf-8")
            case "toml", ["into:", name]:
                merge(Path(name), code)
                run(*PARCPM, "check", name)
            case "toml", ["from:", path]:
                assert set(code.splitlines()) <= set((ROOT / path).read_text("utf-8").splitlines())
            case _:
                pytest.fail(f"nothing says what to do with this block:\n{code}")


def test_output_is_compared_to_its_last_digit():
    assert is_printed("k0 = 160.9 +/- 3.4", "done\nk0 = 161.1 +/- 3.3\n")
    for other in ("k0 = 161.6 +/- 3.4", "k1 = 160.9 +/- 3.4", "k0 = 160.9"):
        assert not is_printed("k0 = 160.9 +/- 3.4", other)


@pytest.mark.parametrize("name", parcpm.examples())
def test_an_example_has_its_commands_and_a_small_picture_in_the_gallery(name):
    gallery = ROOT / "docs/gallery"
    pages = [path.read_text("utf-8") for path in gallery.glob("*.md")]
    (page,) = (text for text in pages if f"parcpm example {name}\n" in text)
    assert f"]({name}.png)" in page
    assert (gallery / f"{name}.png").stat().st_size < 150_000


def test_the_citation_has_the_version():
    assert f"\nversion: {parcpm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
