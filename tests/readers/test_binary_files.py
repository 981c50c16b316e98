"""MATLAB and TDMS files, as tables and as films, and makers' closed formats."""

import itertools

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from support.instruments import FILM, LOG, ROWS, assert_read, read_film, read_log, save
from support.small_cases import build, refusal, sample

from parcpm import InputError

T, CENTRE, EDGE = ROWS * 1.0, *LOG.T
FRAMES = np.arange(len(FILM))
CUBE = np.moveaxis(FILM, 0, 2)
"""The film as MATLAB's users hold it: [row, column, time]."""


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def save_73(path, variables):
    """HDF5 behind a block of text, with reversed axes, classes, and cells by reference."""

    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, each in value.items():
                write(item, field, each)
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            links = [[write(store, str(len(store)), each).ref] for each in value.ravel()]
            item, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["5", "7", "7.3"])
def save_mat(request, tmp_path):
    def write(variables, name="a.mat"):
        if request.param == "7.3":
            save_73(tmp_path / name, variables)
        else:
            savemat(tmp_path / name, variables, do_compression=request.param == "7")

    return write


def save_tdms(folder, groups, segments=1, **properties):
    with TdmsWriter(folder / "a.tdms") as writer:
        for part in range(segments):
            writer.write_segment(
                [
                    ChannelObject(group, name, np.array_split(data, segments)[part], properties)
                    for group, channels in groups.items()
                    for name, data in channels.items()
                ]
            )


@pytest.mark.parametrize(
    "variables",
    [
        {"edge": EDGE, "t": T, "centre": CENTRE},
        {"time": T[:, None], "centre": CENTRE[:, None], "edge": EDGE, "fs": 1.0, "who": "lab 2"},
        {"run": {"t": T, "centre": CENTRE, "edge": EDGE}, "calibration": np.ones(40)},
        {"data": np.c_[T, LOG]},
        {"data": np.c_[T, LOG].T},
        {"temperatures": LOG, "t": T},
        {"data": np.c_[EDGE, T, CENTRE], "names": cell("edge", "t", "centre")},
        {"log": {"time": T, "values": LOG[:, ::-1], "labels": cell("edge", "centre")}},
    ],
    ids=lambda variables: "+".join(variables),
)
def test_a_matlab_file_is_a_table(tmp_path, save_mat, variables):
    save_mat(variables)
    assert_read(read_log(tmp_path, None, file="a.mat"), ROWS, LOG)


def test_the_oldest_matlab_format_is_read(tmp_path):
    savemat(tmp_path / "a.mat", {"t": T, "centre": CENTRE, "edge": EDGE}, format="4")
    assert_read(read_log(tmp_path, None, file="a.mat"), ROWS, LOG)


def test_one_of_two_runs_is_chosen_with_dataset(tmp_path, save_mat):
    runs = {name: {"t": T, "centre": CENTRE + k, "edge": EDGE + k} for k, name in enumerate("ab")}
    save_mat(runs)
    assert "dataset" in refusal(read_log, tmp_path, None, file="a.mat")
    assert_read(read_log(tmp_path, None, file="a.mat", dataset="b"), ROWS, LOG + 1)
    save_mat(runs | {"b": {name: values[:9] for name, values in runs["b"].items()}})
    assert "dataset" in refusal(read_log, tmp_path, None, file="a.mat")
    assert "no dataset 'c'" in refusal(read_log, tmp_path, None, file="a.mat", dataset="c")


def test_a_matlab_file_gives_fields(tmp_path, save_mat):
    save_mat({"t": T, "power": 2 * T})
    save_mat({"k": np.array([[1.0, 2.0], [3.0, 4.0]])}, "k.mat")
    setup = build(
        {"experiment.source": {"file": "a.mat"}, "material.k11": {"file": "k.mat"}}, tmp_path
    )
    assert sample(setup.experiments[0].source, t=2.5).item() == 5
    assert sample(setup.material.k11, [0.5, 1.5], [0.25]).tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"film": CUBE}, {}),
        ({"film": CUBE, "emissivity": np.ones((6, 8)), "fps": 1.0}, {}),
        ({"camera": {"frames": CUBE[:, :, None]}}, {}),
        ({"film": FILM, "t": FRAMES * 1.0}, {}),
        ({"film": FILM}, {"shape": [6, 8]}),
        ({"film": CUBE.reshape(48, -1, order="F")}, {"shape": [6, 8]}),
        ({f"Frame{8 + k}": frame for k, frame in enumerate(FILM)}, {}),
        ({"frames": cell(*FILM)}, {}),
        ({"raw": 2 * CUBE, "film": CUBE}, {"dataset": "film"}),
    ],
)
def test_a_matlab_file_is_a_film(tmp_path, save_mat, variables, options):
    save_mat(variables)
    assert_read(read_film(tmp_path, "a.mat", **options), FRAMES, FILM)
    part = read_film(tmp_path, "a.mat", crop=[1, 4, 2, 6], every=2, **options)
    assert_read(part, FRAMES[::2], FILM[::2, 1:4, 2:6])


def test_matlab_files_hold_a_frame_each(tmp_path, save_mat):
    for number, frame in enumerate(FILM):
        save_mat({f"Frame{number}": frame, "stamp": np.arange(7.0)}, f"f{number}.mat")
    assert_read(read_film(tmp_path, "f*.mat"), FRAMES, FILM)


@pytest.mark.parametrize("segments", [1, 3])
def test_a_tdms_file_is_a_table(tmp_path, segments):
    channels = {"edge": EDGE, "centre": CENTRE}
    save_tdms(tmp_path, {"Log": channels}, segments, wf_increment=0.5, wf_start_offset=1.0)
    assert_read(read_log(tmp_path, None, file="a.tdms"), 1 + ROWS / 2, LOG)
    dates = np.datetime64("2025-05-14T10:21:56") + ROWS * np.timedelta64(750, "ms")
    for time in (0.75 * T, dates.astype("datetime64[us]")):
        save_tdms(tmp_path, {"Log": {**channels, "Time": time}}, segments, wf_increment=1.0)
        assert_read(read_log(tmp_path, None, file="a.tdms"), 0.75 * ROWS, LOG)


def test_tdms_channels_without_one_time_need_a_rate(tmp_path):
    save_tdms(tmp_path, {"Log": {"Dev1/ai0": CENTRE, "Dev1/ai1": EDGE}})
    keys = {"file": "a.tdms", "columns": ["Dev1/ai0", "Dev1/ai1"]}
    assert "rate" in refusal(read_log, tmp_path, None, **keys)
    assert_read(read_log(tmp_path, None, rate=1, **keys), ROWS, LOG)


def test_tdms_channels_keep_their_units(tmp_path):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        units = {"centre": "Deg C", "edge": "K"}
        writer.write_segment(
            [ChannelObject("Log", n, EDGE, {"unit_string": unit}) for n, unit in units.items()]
        )
    assert "different units" in refusal(read_log, tmp_path, None, file="a.tdms", rate=1)


@pytest.mark.parametrize(
    ("groups", "needs_shape"),
    [
        (
            {
                f"Frame {k}": {f"Row {r}": row for r, row in enumerate(f)}
                for k, f in enumerate(FILM)
            },
            False,
        ),
        ({"IR": {f"Frame {k}": frame.ravel() for k, frame in enumerate(FILM)}}, True),
        ({"IR": {"Pixels": FILM.ravel(), "Time": FRAMES * 1.0}}, True),
        ({"IR": {f"p{k}": pixel for k, pixel in enumerate(FILM.reshape(7, -1).T)}}, True),
        ({"IR": {f"Row {r}": FILM[:, r].ravel() for r in range(6)}}, True),
    ],
)
def test_a_tdms_file_is_a_film(tmp_path, groups, needs_shape):
    save_tdms(tmp_path, groups)
    assert_read(read_film(tmp_path, "a.tdms", shape=[6, 8]), FRAMES, FILM)
    if needs_shape:
        assert "shape = [rows, columns]" in refusal(read_film, tmp_path, "a.tdms")
    else:
        assert_read(read_film(tmp_path, "a.tdms"), FRAMES, FILM)


@pytest.mark.parametrize("name", ["a.mat", "a.tdms"])
@pytest.mark.parametrize("lost", [1, 50, 150])
def test_a_binary_file_that_is_cut_short_is_refused(tmp_path, save_mat, name, lost):
    variables = {"t": T, "centre": CENTRE, "edge": EDGE}
    save_mat(variables)
    save_tdms(tmp_path, {"Log": variables})
    content = (tmp_path / name).read_bytes()[:-lost]
    assert name in refusal(read_log, tmp_path, content, file=name)


@pytest.mark.parametrize("compressed", [False, True])
def test_any_damaged_byte_of_a_matlab_file_is_read_or_refused(tmp_path, compressed):
    """Some of these end the process if SciPy gets to see them."""
    savemat(tmp_path / "a.mat", {"run": {"centre": CENTRE[:2]}}, do_compression=compressed)
    sound, refused = (tmp_path / "a.mat").read_bytes(), 0
    for position, byte in itertools.product(range(128, len(sound)), (b"\x08", b"\x0e")):
        content = sound[:position] + byte + sound[position + 1 :]
        try:
            read_log(tmp_path, content, file="a.mat", names=["centre"], rate=1)
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("name", "start", "maker"),
    [
        ("a.seq", b"FFF\0ResearchIR", "FLIR"),
        ("renamed.dat", b"FFF\0", "FLIR"),
        ("a.ats", b"\1\0", "FLIR"),
        ("a.irb", b"\xffIRB\0", "InfraTec"),
        ("a.IS2", b"PK\3\4", "Fluke"),
        ("a.ravi", b"RIFF\0\0\0\0AVI ", "Optris"),
        ("a.gbd", b"$Common\r\n", "Graphtec"),
        ("a.jpg", b"\xff\xd8\xff\xe1", "JPEG"),
    ],
)
def test_a_closed_format_is_named_with_what_to_export(tmp_path, name, start, maker):
    save(tmp_path, name, start + bytes(range(256)))
    for message in refusal(read_film, tmp_path, name), refusal(read_log, tmp_path, None, file=name):
        assert maker in message and "export" in message and "CSV" in message
