import pickle

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from support.small_cases import build, refusal, sample, with_experiment

from parcpm._readers import limits

FILM = 20 + np.random.default_rng(0).integers(0, 800, (11, 6, 8)) / 8


def film(folder=".", files=FILM, **options):
    setup = with_experiment(folder, frames={"files": files, "rate": 1, **options})
    return setup.experiments[0].layout, setup.experiments[0].readings, " ".join(setup.notes)


def save_texts(folder, name="f{}.csv", **options):
    for number, frame in enumerate(FILM):
        np.savetxt(folder / name.format(number), frame, "%.3f", **options)
    return name.format("*")


def save_labelled_texts(folder):
    for number, frame in enumerate(FILM):
        rows = [["", *range(8)]] + [[index, *row, ""] for index, row in enumerate(frame.tolist())]
        body = "\n".join(";".join(map(str, row)) for row in rows).replace(".", ",")
        (folder / f"t{number / 1}s.txt").write_text("Emissivity;0,95\n\n" + body, "utf-16")
    return "."


def save_npy(folder, array=FILM):
    np.save(folder / "f.npy", array)
    return "f.npy"


def save_hdf5(folder, **options):
    with h5py.File(folder / "f.h5", "w") as file:
        file.create_dataset("camera/T", data=FILM, **options)
        file["camera/emissivity"] = np.ones((6, 8))
    return "f.h5"


def save_hdf5_pictures(folder):
    for number, frame in enumerate(FILM):
        with h5py.File(folder / f"{number}.dat", "w") as file:
            file.update({"T": frame, "settings": [1, 2]})
    return "*.dat"


def save_tiff(folder, **options):
    tifffile.imwrite(folder / "f.tif", FILM.astype("f4"), **options)
    return "f.tif"


def save_lzw_tiff(folder):
    first, *others = (Image.fromarray(frame.astype("f4")) for frame in FILM)
    first.save(folder / "f.tif", save_all=True, append_images=others, compression="tiff_lzw")
    return "f.tif"


def save_tiffs(folder):
    for number, frame in enumerate(FILM):
        tifffile.imwrite(folder / f"{number}.TIF", frame)
    return [f"{number}.TIF" for number in range(len(FILM))]


SAVERS = {
    "text": save_texts,
    "text with a title": lambda folder: save_texts(folder, delimiter=",", header="A655, 30 Hz"),
    "labelled text": save_labelled_texts,
    "npy": save_npy,
    "npy by columns": lambda folder: save_npy(folder, np.asfortranarray(FILM.astype(">f4"))),
    "hdf5": save_hdf5,
    "chunked hdf5": lambda folder: save_hdf5(folder, chunks=(4, 2, 3), compression="gzip"),
    "hdf5 pictures": save_hdf5_pictures,
    "tiff": save_tiff,
    "planes of a tiff": lambda folder: save_tiff(
        folder, photometric="minisblack", planarconfig="separate"
    ),
    "imagej": lambda folder: save_tiff(folder, imagej=True),
    "deflated tiff": lambda folder: save_tiff(folder, compression="zlib"),
    "lzw tiff": save_lzw_tiff,
    "tiffs": save_tiffs,
}


@pytest.mark.parametrize("form", SAVERS)
def test_every_format_gives_the_same_film(tmp_path, form):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    files = SAVERS[form](folder)
    np.testing.assert_array_equal(film(folder, files)[1].values, FILM)
    _, readings, _ = film(folder, files, crop=[1, 5, 2, 7], start=-1, every=3)
    np.testing.assert_array_equal(readings.t, [0, 3, 6, 9])
    np.testing.assert_array_equal(readings.values, FILM[1::3, 1:5, 2:7])


def test_pixels_are_centres_with_row_zero_on_top():
    pixels, _, _ = film(crop=[0, 2, 0, 4])
    assert (list(pixels.x), list(pixels.y)) == ([0.25, 0.75, 1.25, 1.75], [0.75, 0.25])
    pixels, readings, notes = film(extent=[-1, 3, 0, 3])
    assert (list(pixels.x), list(pixels.y)) == ([0.25, 0.75, 1.25, 1.75], [0.75, 0.25])
    np.testing.assert_array_equal(readings.values, FILM[:, 4:, 2:6])
    assert "40 pixels of each frame off the plate" in notes and "as wide as" not in notes
    assert "2.7 times as wide as high" in film(files=FILM.transpose(0, 2, 1))[2]


def test_masked_dead_stuck_and_invalid_pixels_are_left_out(tmp_path):
    data, mask = np.tile(FILM, (1, 2, 1)), np.ones((12, 8), bool)
    data[:, 5, 5], data[2, 4, 4], data[3, 4, 4], mask[1, 2] = 25, 500, 77.7, False
    np.save(tmp_path / "mask.npy", mask)
    options = {"dead": [[3, 1]], "keep": "x < 1.75", "valid": [0, 200], "missing": 77.7}
    _, readings, notes = film(tmp_path, data, mask="mask.npy", **options)
    expected = data.copy()
    expected[:, [1, 3, 5], [2, 1, 5]] = expected[:, :, 7] = expected[2:4, 4, 4] = np.nan
    np.testing.assert_array_equal(readings.values, expected)
    assert "14 of 96 pixels" in notes and "1 pixel stuck" in notes and "2 of 891" in notes


@pytest.mark.parametrize("held_in_single", [False, True])
@pytest.mark.parametrize("form", ["f2", "f4", "f8", ">f4", "text"])
def test_a_mark_is_a_gap_in_any_precision(tmp_path, monkeypatch, form, held_in_single):
    if held_in_single:
        monkeypatch.setattr(limits, "DOUBLE_FILM_VALUES", 100)
    marked = FILM.copy()
    marked[3, 2, 1] = -999.9
    if form == "text":
        for number, frame in enumerate(marked.astype("f4")):
            np.savetxt(tmp_path / f"{number}.txt", frame, "%.6f")
    files = "*.txt" if form == "text" else save_npy(tmp_path, marked.astype(form))
    values = film(tmp_path, files, missing=[-999.9])[1].values
    np.testing.assert_array_equal(values, np.where(marked < 0, np.nan, FILM))


def test_counts_become_temperatures_above_rest():
    counts = (8 * FILM).astype("u2")
    assert "set scale and offset" in film(files=counts)[2]
    np.testing.assert_array_equal(film(files=counts, scale=1 / 8, offset=-20)[1].values, FILM - 20)
    risen = film(start=-2, rest=-1)[1].values
    np.testing.assert_array_equal(risen, FILM[2:] - FILM[:2].mean(axis=0))


def test_large_films_are_single_precision(monkeypatch):
    assert film()[1].values.dtype == np.float64
    monkeypatch.setattr(limits, "DOUBLE_FILM_VALUES", 100)
    assert film()[1].values.dtype == np.float32


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"files": "none/*.csv"}, "no file matches"),
        ({"files": None}, "frames.files: missing"),
        ({"files": np.ones((2, 3, 4, 3))}, "[time, row, column]"),
        ({"rate": None}, "rate: missing"),
        ({"crop": [0, 7, 0, 8]}, "reaches outside"),
        ({"dead": [[6, 0]]}, "outside the pictures"),
        ({"mask": np.ones((8, 6))}, "has the shape (8, 6)"),
        ({"keep": "x < 0"}, "leave no pixel"),
        ({"extent": [0, 200, 0, 100]}, "no pixel lies on the plate"),
        ({"start": 11}, "all outside"),
        ({"shape": [8, 6]}, "the pictures have [6, 8]"),
    ],
)
def test_refusals(options, words):
    assert words in refusal(film, **options)


def test_a_missing_stray_or_short_frame_is_named(tmp_path):
    files = save_texts(tmp_path)
    np.savetxt(tmp_path / "flat.csv", FILM[0])
    assert "flat.csv is not named like" in refusal(film, tmp_path, files)
    (tmp_path / "flat.csv").unlink()
    np.savetxt(tmp_path / "f4.csv", FILM[4, :5])
    assert "f4.csv: has the shape (1, 5, 8)" in refusal(film, tmp_path, files)
    (tmp_path / "f4.csv").unlink()
    assert "from f3.csv to f5.csv" in refusal(film, tmp_path, files, rate=2)
    times = [t for t in range(11) if t != 4]
    readings = (
        with_experiment(tmp_path, frames={"files": files}, times=times).experiments[0].readings
    )
    np.testing.assert_equal((readings.t, readings.values), (times, FILM[times]))


@pytest.mark.parametrize("form", ["npy", "hdf5", "tiff", "deflated tiff"])
def test_a_file_cut_short_is_refused(tmp_path, form):
    path = tmp_path / SAVERS[form](tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert "cut short" in refusal(film, tmp_path, path.name)


def test_colour_pictures_and_pickles_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "f.tif", np.zeros((6, 8, 3), "u1"))
    assert "colour" in refusal(film, tmp_path, "f.tif")
    assert "real numbers" in refusal(film, tmp_path, save_npy(tmp_path, FILM.astype(object)))


@pytest.mark.parametrize(
    ("plan", "times"),
    [
        ({"rate": 0.2}, [0, 5, 10]),
        ({"rate": 0.5, "start": -4}, [0, 2, 4, 6, 8, 10]),
        ({"rate": 1, "start": 1, "count": 2, "files": "later.npy"}, [1, 2]),
        ({"count": 2}, [5, 10]),
    ],
)
def test_a_planned_film_has_pixels_and_times(plan, times):
    keys = {"experiment.frames": {"shape": [2, 4], **plan}}
    (experiment,) = build(keys, readings="unread").experiments
    assert (experiment.readings, experiment.layout.x.size) == (None, 4)
    assert list(experiment.planned_times) == times


def test_only_a_film_that_is_absent_is_noted_as_such(tmp_path):
    keys = {"experiment.frames": {"files": "f.npy", "rate": 1}}
    assert build(keys, tmp_path, readings="if present").lacks_readings
    assert not build(keys, tmp_path, readings="unread").lacks_readings
    save_npy(tmp_path)
    assert not build(keys, tmp_path, readings="if present").lacks_readings


def test_a_film_that_lacks_some_of_its_files_is_not_taken_for_a_planned_one(tmp_path):
    np.save(tmp_path / "1.npy", FILM[0])
    keys = {"experiment.frames": {"files": ["1.npy", "2.npy"], "rate": 1}}
    assert "2.npy" in refusal(build, keys, tmp_path, readings="if present")
    assert build(keys, tmp_path, readings="unread").inputs == (tmp_path / "1.npy",)


def test_first_frame_is_fitted_through_noise_and_holes():
    def warm(x, y):
        return 20 + x + 3 * np.exp(-((x - 1.2) ** 2 + (y - 0.4) ** 2) / 0.1)

    x, y = (np.arange(120) + 0.5) / 60, 1 - (np.arange(60)[:, None] + 0.5) / 60
    frames = warm(x, y) + np.random.default_rng(1).normal(0, 0.1, (2, 60, 120))
    frames[:, 10:16, 20:26] = frames[:, ::7, ::5] = np.nan
    keys = {"experiment.initial": "first frame", "experiment.frames": {"files": frames, "rate": 1}}
    setup = pickle.loads(pickle.dumps(build(keys, readings="unread")))
    at_x, at_y = np.linspace(0, 2, 41), np.linspace(0, 1, 21)
    error = sample(setup.experiments[0].initial, at_x, at_y) - warm(at_x, at_y[:, None])
    assert error.std() < 0.035 and not any("initial" in note for note in setup.notes)
    assert "not 0" in refusal(build, keys | {"experiment.frames.start": 1})
    assert "no first frame" in refusal(build, keys | {"experiment.frames": None})


def test_a_level_first_frame_gives_a_level_start():
    frames = 20 + np.random.default_rng(2).normal(0, 0.1, (1, 30, 40))
    setup = with_experiment(initial="first frame", frames={"files": frames, "rate": 1})
    np.testing.assert_allclose(sample(setup.experiments[0].initial, [0, 2], [0, 1]), frames.mean())
