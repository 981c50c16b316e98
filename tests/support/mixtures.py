"""A random log or film, written in a random mixture of the forms that instruments use.

Each function saves its files in a folder, and returns the keys of a case and what the files mean.
"""

import datetime
import random

import numpy as np

from support.instruments import save

MARKS = [",.", ",.", ";.", ";,", "\t.", "\t,", "|.", " ."]
"""A separator and a decimal mark."""
TIMES = [
    *[{name: "{t:g}"} for name in ("t", "Time (s)", "Zeit [s]", "elapsed_s", "time/sec")],
    *[{name: "{minutes:.10f}"} for name in ("Time (min.)", "t [Minuten]", "elapsed_min")],
    *[{name: "{millis}"} for name in ("millis", "Time (msec)", "timeMs")],
    {"Timestamp": "{c:%Y-%m-%dT%H:%M:%S}.{ms:03}"},
    {"Time": "{c:%H:%M:%S}.{ms:03}"},
    {"Time": "{c.hour}:{c.minute}:{c.second}.{ms:03}"},
    {"Time": "{c:%M:%S}.{ms:03}"},
    {"Time": "{c:%I:%M:%S}.{ms:03} {half}"},
    {"Time": "{c:%Y%m%d%H%M%S}.{ms:03}"},
    {"Date": "{c:%d.%m.%Y}", "Time": "{c:%H:%M:%S}.{ms:03}"},
    {"Time": "{c:%Y/%m/%d %H:%M:%S}", "ms": "{ms}"},
    {"Date": "{c:%m/%d/%Y}", "Time": "{c:%H:%M:%S}", "Millisecond": "{ms}"},
    {"Hour": "{c.hour}", "Minute": "{c.minute}", "Second": "{c.second}.{ms:03}"},
    {"Clock": "{c:%H:%M:%S}", "Elapsed (s)": "{t:g}"},
    {},
]
"""The names and the cells of the columns of time. With none, the case gives a rate."""
STARTS = [(10, 21, 56), (10, 59, 57), (11, 59, 58), (23, 59, 55), (9, 5, 0)]
NAMES = ["centre", "edge", "T1", "top left", "Rückseite", "край", "T_C", "hot"]
HEADINGS = ["{name}", "{name}", "{name} (°C)", "CH{n}: {name}", "10{n} <{name}> (C)", "{name} [K]"]
HEADERS = [
    [],
    [["Logger 7"], []],
    [["Start", "2025-05-14", "10:21:56"], ["Interval", "0.5"], ["Points", "100"]],
    [["Channel", "Type", "Range", "Offset"], *[[f"{n}", "K", "100", "0.0"] for n in (1, 2, 3)]],
    [["# made on 2025-05-14"], ["# gain 1.5"]],
]
CELLS = ["{:.{}f}"] * 4 + ["{:+.{}f}", "{:.{}f}C", "{:.{}f} °C", "{:10.{}f}"]
FAULTS = ["", "NaN", "OPEN", "-9999", "9.9E+37", "+++++", "-127"]
SUMMARIES = {"Min": np.nanmin, "Max": np.nanmax, "Average": np.nanmean, "Std": np.nanstd}


def write_log(folder, seed):
    draw, noise = random.Random(seed), np.random.default_rng(seed)
    names = draw.sample(NAMES, draw.randint(1, 4))
    t = np.round(draw.choice([0.1, 0.25, 1, 2.5]) * np.arange(draw.randint(10, 70)), 2)
    digits, rise = draw.randint(1, 3), noise.uniform(-8, 40, len(names)) * t[:, None] / t[-1]
    values = np.round(
        draw.choice([21, 21, 3, 295]) + rise + noise.normal(0, 0.1, rise.shape), digits
    )
    separator, mark = draw.choice(MARKS)
    form, heading, timing = draw.choice(CELLS), draw.choice(HEADINGS), draw.choice(TIMES)

    columns = {}
    for n, name in enumerate(names):
        cells = [form.format(value, digits).replace(".", mark) for value in values[:, n]]
        fault = draw.choice(FAULTS)
        for row in draw.sample(range(t.size), draw.choice([0, 0, 1, 3])):
            if fault or (separator != " " and timing):
                cells[row], values[row, n] = fault.replace(".", mark), np.nan
        columns[heading.format(name=name, n=n + 1)] = cells
    sensors = dict(zip(columns, values.T, strict=True))
    columns = dict(draw.sample(list(columns.items()), len(columns)))
    columns = _time_columns(timing, t, draw.choice(STARTS), mark) | columns
    if draw.random() < 0.3:
        columns = {"No": [str(row + 1) for row in range(t.size)]} | columns
    if draw.random() < 0.2:
        columns["State"] = [draw.choice(["on", "off"]) for _ in t]

    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    if draw.random() < 0.15:
        rows.insert(draw.randrange(3, len(rows)), ["# heater on"])
    if draw.random() < 0.3:
        rows += [[]] * draw.randint(0, 1) + _summaries(draw, columns, sensors, mark)
    units = [["degC" if title in sensors else "-" for title in columns]] * (heading == "{name}")
    rows = [*draw.choice(HEADERS), list(columns), *units * draw.randint(0, 1), *rows]
    text = _joined(rows, separator, draw.choice(["\n", "\r\n", separator + "\r\n"]))
    page = "cp1251" if "край" in names else "cp1252"
    is_mixed = {"край", "Rückseite"} <= set(names)
    save(folder, "log.csv", text.encode(draw.choice(["utf-8", "utf-16", *[page] * (not is_mixed)])))
    readings = {"file": "log.csv", **({"start": 0} if timing else {"rate": 1 / t[1]})}
    keys = {"experiment.sensors": {name: [1, 0.5] for name in names}, "time.end": 1.2 * t[-1]}
    return keys | {"experiment.readings": readings}, t, values


def _time_columns(timing, t, start, mark):
    def cell(template, t):
        c = datetime.datetime(2025, 5, 14, *start) + datetime.timedelta(seconds=t)
        half = "p. m." if c.hour >= 12 else "a. m."
        fields = {"t": t, "minutes": t / 60, "millis": round(1000 * t), "ms": c.microsecond // 1000}
        text = template.format(c=c, half=half, **fields)
        return text if "%d." in template else text.replace(".", mark, 1)

    return {name: [cell(each, time) for time in t.tolist()] for name, each in timing.items()}


def _summaries(draw, columns, sensors, mark):
    """The label stands in the first column, or after the last if the first is a sensor's."""
    rows = []
    for label in draw.sample(list(SUMMARIES), draw.randint(1, 4)):
        numbers = {title: f"{SUMMARIES[label](values):.3f}" for title, values in sensors.items()}
        row = [numbers.get(title, "").replace(".", mark) for title in columns]
        rows.append([*row, label] if row[0] else [label, *row[1:]])
    return rows


def _joined(rows, separator, ending):
    def quoted(cell):
        cell = cell.strip() if separator == " " else cell
        return f'"{cell}"' if separator in cell and not cell.startswith("# ") else cell

    return "".join(separator.join(map(quoted, row)) + ending for row in rows)


FRAME_NAMES = ["{k}", "frame_{k:04}", "Rec-7_{k}", "{c:%Y%m%d_%H%M%S}_{ms:03}", "t{t:.2f}s"]
TITLES = [
    [],
    [["Frame {k}"]],
    [["File:", "a.seq"], ["Emissivity:", "0.95"], []],
    [["{c:%H:%M:%S}"]],
]


def write_film(folder, seed):
    draw, noise = random.Random(seed), np.random.default_rng(seed)
    count, height, width = draw.randint(3, 8), draw.randint(5, 12), draw.randint(5, 12)
    k, y, x = np.ogrid[:count, 0 : 1 : height * 1j, 0 : 1 : width * 1j]
    spot = draw.choice([0.5, 30]) * np.exp(-9 * ((x - draw.random()) ** 2 + (y - 0.4) ** 2))
    digits, level = draw.randint(1, 3), draw.choice([21, 21, 1, 295])
    film = level + draw.choice([0, 3]) * x + k / count * spot
    film = np.round(film + noise.normal(0, draw.choice([0.03, 0.2]), film.shape), digits)
    (separator, mark), rate = draw.choice(MARKS), draw.choice([1, 2, 10])
    gap = draw.choice(["NaN", "-9999", *[""] * (separator != " ")])
    film[noise.random(film.shape) < draw.choice([0, 0, 0.03])] = np.nan

    first_column, first_row = draw.choice([(0, 0), (1, 1), (20, 19), (144, 96)])
    has_top, has_side = draw.choice([(0, 0), (0, 0), (1, 1), (1, 1), (1, 0), (0, 1)])
    corner, title = draw.choice(["", "y/x"]), draw.choice(TITLES)
    margin, label = draw.choice([(0, ""), (0, ""), (1, ""), (1, "Image")])
    is_one_file, ending = draw.random() < 0.35, draw.choice(["\n", "\r\n", separator + "\n"])
    template, blank_line = draw.choice(FRAME_NAMES), "\n" * draw.randint(0, 1)
    texts = {}
    for number, frame in enumerate(film):
        c = datetime.datetime(2025, 5, 14, 10, 59, 58) + datetime.timedelta(seconds=number / rate)
        fields = {"k": number, "c": c, "ms": c.microsecond // 1000, "t": number / rate}
        rows = [
            [str(first_row + r)] * has_side
            + [gap if np.isnan(v) else f"{v:.{digits}f}".replace(".", mark) for v in row]
            for r, row in enumerate(frame)
        ]
        top = [corner] * has_side + [str(first_column + column) for column in range(width)]
        rows = [[""] * margin + row for row in [top] * has_top + rows]
        rows[0][:margin] = [label] * margin
        titles = [[cell.format(**fields) for cell in row] for row in title]
        texts[template.format(**fields)] = _joined(titles + rows, separator, ending)
    if is_one_file:
        texts = {"all": blank_line.join(texts.values())}
    for name, text in texts.items():
        save(folder, f"ir/{name}.csv", text)
    frames = {"files": "ir/*.csv", "rate": rate}
    frames |= {"shape": [height, width]} if draw.random() < 0.3 else {}
    keys = {"mesh.size": [width / 100, height / 100], "experiment.frames": frames}
    return keys, np.arange(count) / rate, film
