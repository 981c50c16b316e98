import csv
import dataclasses
import json
import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from support.samples import assert_same, forward, inversion

from parcpm import InputError, open_result


@pytest.mark.parametrize(
    "result",
    [forward(), inversion(experiments=("z", "a")), inversion(filmed=True, names=("ü", 'a,"b'))],
    ids=["forward", "two experiments", "camera"],
)
def test_a_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path, plot=False)
    back = open_result(tmp_path)
    assert back.summary == json.loads((tmp_path / "summary.json").read_text())
    assert sorted(back.summary.pop("files")) == sorted(path.name for path in tmp_path.iterdir())
    assert back.summary.pop("format") == 1
    assert_same(back, result)
    assert list(back.experiments) == list(result.experiments)


def test_the_layout_is_the_documented_one(tmp_path):
    result = inversion()
    result.save(tmp_path, plot=False)
    with h5py.File(tmp_path / "result.h5") as file:
        assert file.attrs["format"] == 1
        assert file["case"].asstr()[()] == result.case
        assert file["k11"].shape == file["k22_std"].shape == (file["y"].size, file["x"].size)
        assert file["experiments/main/u"].shape == (file["experiments/main/t"].size, 5, 7)
        assert {"t", "value", "std"} <= set(file["theta"])
        assert file["history/misfit"].shape == (3,)


def test_the_summary_is_strict_json(tmp_path):
    result = forward()
    result.summary.update(a=np.nan, b={"c": np.float32("inf")}, d=np.arange(2), e=np.True_)
    result.save(tmp_path, plot=False)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [summary[key] for key in "abde"] == [None, {"c": None}, [0, 1], True]


def test_each_experiment_with_sensors_has_its_table(tmp_path):
    result = forward(experiments=("hot", "cold"), names=("a,b", "=1+1"))
    result.experiments["film"] = inversion(filmed=True).experiments["main"]
    result.save(tmp_path, plot=False)
    assert {path.name for path in tmp_path.glob("*.csv")} == {
        "readings-hot.csv",
        "readings-cold.csv",
    }
    header, *rows = csv.reader((tmp_path / "readings-hot.csv").read_text().splitlines())
    assert header == ["t", "a,b", "'=1+1"]
    assert np.array_equal(np.array(rows, float)[:, 1:], result.experiments["hot"].sensors.model)


def test_what_is_not_a_result_gets_a_message(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        open_result(tmp_path)
    forward().save(tmp_path, plot=False)
    path = tmp_path / "result.h5"
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 2
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        open_result(tmp_path)
    for content in (whole[: len(whole) // 2], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            open_result(tmp_path)


def test_additions_by_a_later_release_are_passed_over(tmp_path):
    forward().save(tmp_path, plot=False)
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file["k33"] = file["experiments/main/flux"] = [1.0]
        file.flush()
        assert_same(open_result(tmp_path).k11, forward().k11)  # in spite of the writer's lock


def test_the_xdmf_points_at_the_right_numbers(tmp_path):
    result = inversion(experiments=("<a> & 'b' {c}", "d"))
    result.save(tmp_path, plot=False)
    collections = ElementTree.parse(tmp_path / "result.xdmf").findall("Domain/Grid")
    assert [each.get("Name") for each in collections] == list(result.experiments)
    with h5py.File(tmp_path / "result.h5") as file:
        for collection, experiment in zip(collections, result.experiments.values(), strict=True):
            for grid, t, u in zip(collection, experiment.t, experiment.u, strict=True):
                assert float(grid.find("Time").get("Value")) == t
                source = grid.find("Attribute[@Name='u']/DataItem").text
                assert np.array_equal(file[source.removeprefix("result.h5:")], [u])
            for item in collection.iterfind(".//DataItem[@Format='HDF']"):
                size = np.prod([int(n) for n in item.get("Dimensions").split()])
                assert file[item.text.removeprefix("result.h5:")].size == size


@pytest.mark.parametrize("names", [("main",), ("run 1.5", "kühl")])
def test_vtk_reads_the_fields_and_the_time_series(names, tmp_path):
    xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    result = inversion(experiments=names)
    last = result.experiments[names[-1]]
    last = result.experiments[names[-1]] = dataclasses.replace(last, u=-last.u)
    result.save(tmp_path / "before", plot=False)
    shutil.move(tmp_path / "before", tmp_path / "moved")
    reader = xdmf.vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "moved/result.xdmf"))
    reader.UpdateInformation()
    assert reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) == tuple(last.t)
    for t, u in zip(last.t, last.u, strict=True):
        reader.UpdateTimeStep(t)
        grid = reader.GetOutputDataObject(0)
        while grid.IsA("vtkMultiBlockDataSet"):
            grid = grid.GetBlock(grid.GetNumberOfBlocks() - 1)
        assert np.array_equal(vtk_to_numpy(grid.GetXCoordinates()), result.x)
        assert np.array_equal(vtk_to_numpy(grid.GetYCoordinates()), result.y)
        for name, values in (("u", u), ("k11", result.k11), ("k22_std", result.k22_std)):
            assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray(name)), values.ravel())
