"""Films of text: what stands around the pixels, how frames are named, and many in one file."""

import datetime

import numpy as np
import pytest
from support.instruments import FILM, START, assert_read, matrix_text, read_film, save
from support.small_cases import refusal

FRAMES = np.arange(len(FILM))


def with_axes(frame, columns, rows, corner="", separator=","):
    lines = matrix_text(frame, separator).splitlines()
    top = (
        [separator.join([corner] * (rows is not None) + list(map(str, columns)))] if columns else []
    )
    side = (
        lines
        if rows is None
        else [f"{r}{separator}{line}" for r, line in zip(rows, lines, strict=False)]
    )
    return "\n".join(top + side) + "\n"


PICTURES = {
    "plain": matrix_text,
    "from 0": lambda f: with_axes(f, range(8), range(6)),
    "from 1, corner 0": lambda f: with_axes(f, range(1, 9), range(1, 7), "0"),
    "cropped": lambda f: with_axes(f, range(120, 128), range(85, 91)),
    "near the temperatures": lambda f: with_axes(f, range(20, 28), range(19, 25)),
    "falling": lambda f: with_axes(f, range(120, 128), range(91, 85, -1), "y\\x", "\t"),
    "every second": lambda f: with_axes(f, range(10, 26, 2), range(4, 16, 2), "Y/X", ";"),
    "millimetres": lambda f: with_axes(
        f, [k / 4 for k in range(8)], [k / 4 for k in range(6)], "mm"
    ),
    "columns alone": lambda f: with_axes(f, range(200, 208), None),
    "rows alone": lambda f: with_axes(f, None, range(300, 306)),
    "named": lambda f: with_axes(f, [f"X{k}" for k in range(8)], [f"Y{k}" for k in range(6)]),
    "no corner": lambda f: with_axes(f, range(40, 48), range(30, 36), separator=" "),
    "with units": lambda f: with_axes(
        f, [f"{k} mm" for k in range(8)], [f"{k} mm" for k in range(6)]
    ),
    "below": lambda f: matrix_text(f) + "0,1,2,3,4,5,6,7\n",
    "at the right": lambda f: "".join(
        f"{line},{k}\n" for k, line in enumerate(matrix_text(f).split())
    ),
    "number as label": lambda f: "17" + matrix_text(f, before=","),
    "padded size": lambda f: "8,6,,,,,,\n" + matrix_text(f),
    "margin": lambda f: matrix_text(f, before=","),
    "wide margin": lambda f: matrix_text(f, ";", ";;").replace(".", ",").replace("\n", ";\r\n"),
    "tab margin": lambda f: matrix_text(f, "\t", "\t"),
    "label": lambda f: "Frame 1" + matrix_text(f, before=","),
    "label in each row": lambda f: matrix_text(f, before="Row,"),
    "header": lambda f: "File:,a.seq\nEmissivity:,0.95\n\nImage" + matrix_text(f, before=","),
    "size": lambda f: "[Settings]\nWidth=8\nHeight=6\n\n[Data]\n" + matrix_text(f, ";"),
    "statistics": lambda f: matrix_text(f) + f"\nMin,{f.min()}\nMax,{f.max()}\n",
    "units": lambda f: matrix_text(f).replace(",", "\u00b0C,").replace("\n", "\u00b0C\n"),
}


def save_frames(folder, names, write=matrix_text, film=FILM):
    for name, frame in zip(names, film, strict=True):
        save(folder, f"ir/{name}.csv", write(frame))


@pytest.mark.parametrize("options", [{}, {"shape": [6, 8]}], ids=["alone", "shape"])
@pytest.mark.parametrize("form", PICTURES)
def test_the_pixels_are_found(tmp_path, form, options):
    save_frames(tmp_path, FRAMES, PICTURES[form])
    read = read_film(tmp_path, "ir/*.csv", **options)
    assert_read(read, FRAMES, FILM)
    assert form in ("plain", "size", "padded size", "statistics", "units") or "left out" in read[2]


@pytest.mark.parametrize(
    "title", ["\n", "Frame {k}\n", "\nt = {k}.0 s\n", "{c:%H:%M:%S}.000\n", "{k}\n"]
)
@pytest.mark.parametrize(
    "form", ["plain", "cropped", "margin", "label", "number as label", "named"]
)
def test_frames_stand_below_each_other(tmp_path, form, title):
    clocks = (START + datetime.timedelta(seconds=k) for k in range(7))
    parts = (title.format(k=k, c=c) + PICTURES[form](FILM[k]) for k, c in enumerate(clocks))
    save(tmp_path, "film.csv", "".join(parts))
    read = read_film(tmp_path, "film.csv")
    assert_read(read, FRAMES, FILM)
    assert "7 frames stand one below the other" in read[2]


@pytest.mark.parametrize(
    "content",
    [
        "".join(map(matrix_text, FILM)),
        "".join(map(PICTURES["cropped"], FILM)),
        matrix_text(FILM.reshape(7, -1)),
        matrix_text(np.c_[FRAMES, FILM.reshape(7, -1)]),
        with_axes(FILM.reshape(7, -1), [f"p{k}" for k in range(48)], FRAMES, "t"),
        with_axes(FILM.reshape(7, -1), None, [f"10:21:5{k}" for k in FRAMES]),
    ],
    ids=["below", "below with axes", "rows", "rows after t", "named rows", "rows after a clock"],
)
def test_frames_that_nothing_sets_apart_are_read_with_shape(tmp_path, content):
    save(tmp_path, "film.csv", content)
    assert_read(read_film(tmp_path, "film.csv", shape=[6, 8]), FRAMES, FILM)
    try:
        read = read_film(tmp_path, "film.csv")
    except ValueError as error:
        assert "shape" in str(error)
    else:
        assert_read(read, FRAMES, FILM)


def test_a_frame_that_is_cut_short_in_a_file_of_many_is_refused(tmp_path):
    save(tmp_path, "film.csv", "\n".join(map(matrix_text, [*FILM[:6], FILM[6, :4]])))
    assert "a frame of 4 rows" in refusal(read_film, tmp_path, "film.csv")


@pytest.mark.parametrize("empty", [[0], [3], [6], [0, 1, 6], list(FRAMES)], ids=str)
@pytest.mark.parametrize("column", [-1, 0])
def test_an_empty_column_of_pixels_stays(tmp_path, column, empty):
    film = FILM.copy()
    film[empty, :, column] = np.nan
    save_frames(tmp_path, FRAMES, lambda frame: matrix_text(frame).replace("nan", ""), film)
    assert_read(read_film(tmp_path, "ir/*.csv", shape=[6, 8]), FRAMES, film)
    read = read_film(tmp_path, "ir/*.csv")
    if len(empty) < len(film) or column == -1:
        assert_read(read, FRAMES, film)
    else:
        assert "set shape" in read[2]


def stamped(template, seconds):
    clocks = (START + datetime.timedelta(seconds=float(each)) for each in seconds)
    return [template.format(c=c, ms=c.microsecond // 1000) for c in clocks]


@pytest.mark.parametrize(
    "names",
    [
        ["a56", "a56_1", "a56_2", "a57", "a57_1", "a57_2", "a58"],
        [f"{s}{n}" for s in stamped("{c:%H-%M-%S}", range(3)) for n in ("", " (1)", " (2)")][:7],
        [f"{s}_{n}" for s in stamped("IR_{c:%Y%m%d_%H%M%S}", range(3)) for n in "123"][:7],
        [f"{s}-{n + 8:04}" for n, s in enumerate(stamped("{c:%Y-%m-%d_%H-%M-%S}", FRAMES / 3))],
        stamped("{c:%Y-%m-%dT%H-%M-%S}.{ms:03}", FRAMES / 3),
        stamped("{c:%Y%m%d%H%M%S}{ms:03}", FRAMES / 3),
        ["102156a", "102156b", "102156c", "102157a", "102157b", "102157c", "102158a"],
        [f"t{k / 3:.2f}s" for k in FRAMES],
    ],
    ids=lambda names: names[1],
)
def test_frames_that_share_a_second_keep_their_order(tmp_path, names):
    save_frames(tmp_path, names)
    assert_read(read_film(tmp_path, "ir/*.csv", rate=3), FRAMES / 3, FILM)


HOLED = np.array([0, 1, 2, 5, 6, 7, 8])


@pytest.mark.parametrize(
    "name",
    [
        lambda seconds: stamped("{c:%H-%M-%S}", seconds),
        lambda seconds: stamped("IR_{c:%Y%m%d_%H%M%S}", seconds),
        lambda seconds: stamped("{c:%d.%m.%Y %H.%M.%S}.{ms:03}", seconds),
        lambda seconds: [f"t={each:.1f}s" for each in seconds],
        lambda seconds: [f"{1000 * each}ms" for each in seconds],
    ],
)
def test_times_in_names_show_lost_frames_and_a_wrong_rate(tmp_path, name):
    save_frames(tmp_path, name(HOLED))
    read = read_film(tmp_path, "ir/*.csv")
    assert_read(read, HOLED, FILM)
    assert "2 frames missing" in read[2]
    (tmp_path / "slow").mkdir()
    save_frames(tmp_path / "slow", name(2 * FRAMES))
    assert "rate" in refusal(read_film, tmp_path / "slow", "ir/*.csv", rate=5)


@pytest.mark.parametrize("form", ["{:.2f}", "{:g}"])
def test_a_first_row_that_only_happens_to_count_is_kept(tmp_path, form):
    k, row, column = np.ogrid[:7, :6, :8]
    film = np.round(20 + k + column * (1 + 0.25 * row) + 0.5 * row, 2)

    def write(frame):
        return "".join(",".join(map(form.format, row)) + "\n" for row in frame)

    save_frames(tmp_path, FRAMES, write, film)
    assert_read(read_film(tmp_path, "ir/*.csv"), FRAMES, film)


@pytest.mark.parametrize("template", ["IR_{c:%H%M%S}", "{c:%H.%M.%S}", "{c.minute}m{c.second}s"])
@pytest.mark.parametrize("seconds", [FRAMES, HOLED])
def test_a_carry_to_the_next_minute_is_no_hole(tmp_path, template, seconds):
    save_frames(tmp_path, stamped(template, seconds))
    assert_read(read_film(tmp_path, "ir/*.csv"), seconds, FILM)


def test_names_that_midnight_puts_out_of_order_have_to_be_listed(tmp_path):
    names = stamped("{c:%H-%M-%S}", 49081 + FRAMES)
    save_frames(tmp_path, names)
    assert "in their order" in refusal(read_film, tmp_path, "ir/*.csv")
    assert_read(read_film(tmp_path, [f"ir/{name}.csv" for name in names]), FRAMES, FILM)


@pytest.mark.parametrize(
    "write",
    [
        lambda t, frame: f"t = {t:.1f} s\n" + matrix_text(frame),
        lambda t, frame: f"{t}" + matrix_text(frame, before=","),
        lambda t, frame: f"{t}," + matrix_text([frame.ravel()]),
        lambda t, frame: f"10:21:{t:04.1f}\n" + matrix_text(frame),
    ],
    ids=["title", "label", "row", "clock"],
)
def test_times_in_a_file_of_many_frames_show_lost_frames_and_a_wrong_rate(tmp_path, write):
    save(tmp_path, "film.csv", "".join(map(write, HOLED / 2, FILM)))
    assert_read(read_film(tmp_path, "film.csv", rate=2, shape=[6, 8]), HOLED / 2, FILM)
    save(tmp_path, "film.csv", "".join(map(write, FRAMES / 2, FILM)))
    assert "not at rate = 5" in refusal(read_film, tmp_path, "film.csv", rate=5, shape=[6, 8])
