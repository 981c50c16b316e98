import json
from argparse import Namespace
from pathlib import Path

import pytest
from support.commands import rows_of

from parcpm import InputError
from parcpm._cli import gather


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_result(folder, **values):
    Path(folder).mkdir(parents=True)
    summary = {"ranks": 2, "seconds": {"total": 1.5}} | values
    Path(folder, "summary.json").write_text(json.dumps(summary))


def run(*folders, output="table.csv"):
    return gather.run(Namespace(folders=list(map(Path, folders)), output=Path(output)))


def test_results_come_once_each_in_numbered_order_with_their_spread(capsys):
    write_result("runs/draw-10/result", constants={"h": -3.0}, errors={"k11": 0.25})
    write_result("runs/draw-2/result", constants={"h": -1.0}, stop="stalled")
    write_result("runs/draw-3/.claim/pending", constants={"h": 99.0})
    Path("runs/draw-3/case.toml").touch()
    assert run("runs", "runs/draw-2") == 0
    first, second = rows_of("table.csv")
    assert (first["folder"], first["stop"]) == ("runs/draw-2/result", "stalled")
    assert (first["errors.k11"], second["errors.k11"]) == ("", "0.25")
    assert (first["constants.h"], second["constants.h"]) == ("-1.0", "-3.0")
    notes = capsys.readouterr().err
    assert notes.count("has no result") == notes.count("runs/draw-3 has no result") == 1
    assert notes.splitlines()[-1].split() == ["constants.h", "2", "-2", "1.41"]


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "-2", "\t=1", '+"a",\nb', "'=1"])
def test_a_folder_name_stays_text(name):
    write_result(name)
    run(name)
    assert [row["folder"] for row in rows_of("table.csv")] == [f"'{name}"]


@pytest.mark.parametrize("content", [b"{", b"[]", b"\xff", b'{"other": "program"}'])
def test_a_damaged_summary_is_named_and_the_earlier_table_stays(content):
    write_result("runs/1")
    run("runs")
    table = Path("table.csv").read_bytes()
    write_result("runs/2")
    Path("runs/2/summary.json").write_bytes(content)
    with pytest.raises(InputError, match=r"runs/2/summary\.json"):
        run("runs")
    assert Path("table.csv").read_bytes() == table


def test_only_an_earlier_table_is_replaced():
    write_result("runs/1")
    run("runs")
    write_result("runs/2")
    run("runs")
    assert len(rows_of("table.csv")) == 2
    Path("readings.csv").write_text("t,s1\n0,20\n")
    with pytest.raises(InputError, match="not an earlier table"):
        run("runs", output="readings.csv")
    assert Path("readings.csv").read_text() == "t,s1\n0,20\n"


@pytest.mark.parametrize(("folder", "cause"), [("missing", "no such folder"), (".", "no summary")])
def test_a_folder_without_results_is_refused(folder, cause):
    with pytest.raises(InputError, match=cause):
        run(folder)
