import os
import shutil

import pytest
from support.commands import AWKWARD, PARCPM, PLATE, SMALL, execute, rows_of, write_program
from support.mpi import mpi_env

from parcpm import InputError
from parcpm._cli.arguments import parse
from parcpm._cli.scale import command as scale
from parcpm._cli.scale.report import tabulate
from parcpm._cli.scale.study import Point, Study, plan_points


def table(kind, points, jacobian_seconds):
    """The rows for runs that spend one second outside their two Jacobians."""
    study = Study(
        kind=kind,
        command="invert",
        case="",
        options=(),
        exponent=6,
        points=points,
        repeats=1,
        batch="",
    )
    summaries = {
        point: {
            "seconds": {"total": 1 + seconds, "jacobian": seconds},
            "jacobians": 2,
            "peak_memory": 2**27,
            "route": {},
        }
        for point, seconds in zip(points, jacobian_seconds, strict=True)
    }
    return tabulate(study, summaries)


def test_strong_efficiency_follows_amdahls_law():
    points = plan_points("strong", (20, 20), [1, 2, 4], [20], 6)
    rows = table("strong", points, [8, 4, 2])
    assert [row["efficiency"] for row in rows] == pytest.approx([1, 9 / 10, 9 / 12])
    assert [row["jacobian_efficiency"] for row in rows] == pytest.approx([1, 1, 1])
    assert {(row["other"], row["peak_MiB"]) for row in rows} == {(1, 128)}


def test_a_weak_study_keeps_the_work_of_a_rank_and_allows_for_rounding():
    points = plan_points("weak", (20, 20), [1, 2, 64], [20], 6)
    assert [point.nx for point in points] == [20, 23, 41]
    rows = table("weak", points, [(point.nx + 1) ** 6 / point.ranks for point in points])
    assert [row["jacobian_efficiency"] for row in rows] == pytest.approx([1, 1, 1])


def test_a_size_study_keeps_the_proportion_and_measures_the_exponent():
    points = plan_points("size", (40, 10), [2], [16, 32], 6)
    assert points == (Point(2, 16, 4), Point(2, 32, 8))
    rows = table("size", points, [point.side**5 for point in points])
    assert [row["exponent"] for row in rows] == [None, pytest.approx(5)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["strong", PLATE, "--ranks", "0,2"], "list of counts"),
        (["size", PLATE, "--ranks", "1,2"], "keeps the ranks fixed"),
        (["weak", PLATE, "--n", "8,16"], "one mesh"),
        (["size", PLATE, "--n", "1,8"], "between 2 and"),
        (["strong", PLATE, "--repeat", "0"], "--repeat"),
        (["strong", PLATE, "--launcher", "no-such-launcher"], "no such launcher"),
        (["strong", PLATE, "--set", "mesh.m=3"], "mesh.m"),
        (["wide", PLATE], "no study 'wide'"),
        (["missing.toml"], "no such file"),
        (["--report"], "study.json"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, words, cause):
    with pytest.raises(InputError, match=cause):
        scale.run(parse(["scale", *map(str, words), "-o", str(tmp_path / "study")]))
    assert not (tmp_path / "study").exists()


@pytest.mark.mpi
def test_a_study_reports_the_runs_that_ended_and_names_the_others(tmp_path):
    folder = tmp_path / AWKWARD
    mpirun = shutil.which("mpirun", path=mpi_env["PATH"])
    launcher = write_program(tmp_path / "launch", f'[ "$2" != 3 ] && exec "{mpirun}" "$@"')
    options = ("--run", "forward", "--ranks", "1,2,3", "--launcher", launcher, *SMALL)
    done = execute(*PARCPM, "scale", "weak", PLATE, "-o", folder, *options, expect=(1,))
    assert "ranks-3-n-15-run-1.log" in done.stderr
    rows = rows_of(folder / "scaling.csv")
    assert [(row["ranks"], row["n"]) for row in rows] == [("1", "10"), ("2", "13")]
    assert all(0 < float(row["forward"]) <= float(row["total"]) for row in rows)
    assert all("matrix-free" in row["route"] for row in rows)
    assert (folder / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_job_scripts_pass_on_the_users_words_unchanged(tmp_path):
    programs = tmp_path / "bin"
    write_program(programs / "srun", 'printf "%s\\n" "$@" >>words')
    write_program(programs / "sbatch", "echo 7")
    setting = 'experiment.source="1 + 2*x" # $HOME `id`'
    env = {"PATH": f"{programs}{os.pathsep}{mpi_env['PATH']}", "PARCPM_LAUNCHER": None}
    options = ("--slurm", "--ranks", "4", "--set", setting, "-ksp_type", "gmres")
    execute(*PARCPM, "scale", "strong", PLATE, "-o", AWKWARD, *options, cwd=tmp_path, env=env)
    execute(
        "bash", tmp_path / AWKWARD / "runs-1/ranks-4-n-20-run-1.sbatch", env=env, expect=(1,)
    )  # this srun leaves no result
    words = (tmp_path / "words").read_text().splitlines()
    assert (words[0], words[words.index("-n") + 1]) == ("--mpi=pmix", "4")
    run = str(tmp_path / AWKWARD / "runs-1/ranks-4-n-20-run-1")
    assert {f"--set={setting}", run, "-ksp_type", "gmres"} <= set(words)
    assert not (tmp_path / "x").exists()
