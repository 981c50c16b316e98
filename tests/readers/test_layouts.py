"""Headings, remarks, statistics and units around the readings of a log."""

import numpy as np
import pytest
from support.instruments import LOG, ROWS, assert_read, log_text, read_log, save
from support.small_cases import build, refusal, with_experiment

PLAIN = log_text("t,centre,edge", "{t},{a},{b}")
CHANNELS = "Channel,Name,Type,Range,Offset\n1,centre,K,100,0.0\n2,edge,K,100,0.0\n"
STATISTICS = {"Min": LOG.min(0), "Max": LOG.max(0), "Mean": LOG.mean(0), "SD": LOG.std(0, ddof=1)}


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("t,centre,edge\ns,degC,degC\n,Avg,Avg", "{t},{a},{b}"),
        (",CH1,CH2\nt,centre,edge\ns,K,K", "{t},{a},{b}"),
        ("t,centre,edge\n,101,102\ns,K,K", "{t},{a},{b}"),
        ("Time,CH1,CH2\n,centre,edge\ns,\u00b0C,\u00b0C", "{t},{a},{b}"),
        ("Time,CH1,CH2\nComment,centre,edge\nRange,100,100\nUnit,C,C", "{t},{a},{b}"),
        ("Name,centre,edge\nSerial,10231,10232\nOffset,0.02,-0.01\nTime (s),C,C", "{t},{a},{b}"),
        ("t,centre,edge\n-----,-----,-----", "{t},{a},{b}"),
        ("t centre edge\n==================", "{t} {a} {b}"),
        (CHANNELS + "\nt,centre,edge", "{t},{a},{b}"),
        (CHANNELS + "t,centre,edge", "{t},{a},{b}"),
        (CHANNELS + "\nTime,1,2", "{t},{a},{b}"),
        (CHANNELS + "Scan,Time,Channel 1 (C),Channel 2 (C)", "{n},{t},{a},{b}"),
        ("CH,Name\nCH1,centre\nCH2,edge\nData\nTime,CH1,CH2", "{t},{a},{b}"),
        ("ch,gain,zero\n" + "7,1.0,0.0\n" * 40 + "\nt,centre,edge", "{t},{a},{b}"),
        ("Interval,1\nPoints,12\n1.5,2.5\n[Data]\nt,centre,edge", "{t},{a},{b}"),
        (",centre,edge\nMax,26.7,22.96\nMin,21.3,20.8\n\nt,centre,edge", "{t},{a},{b}"),
        ("t,centre,edge\nMax,26.7,22.96\nMin,21.3,20.8", "{t},{a},{b}"),
        *(
            (f"t,{form.format(1, 'centre')},{form.format(2, 'edge')}", "{t},{a},{b}")
            for form in (
                *("CH{}: {}", "CH{} {}", "{1} (CH{0})", "10{} <{}> (C)", "AI{}_{}", "{} - {} [K]"),
                *("Channel {} ({}) Ave. (C)", "Dev1/ai{} ({})", "{1} Ave. (C)", "T{}:{}", "T{} {}"),
                *("{}.{}", "{1}@10{0}", "TC-{} {} (\u00b0C)", "10{} ({})- \u00b0C", "[{}] {}"),
                *('"Temp, \u00b0C (LGR S/N: 2{}, LBL: {})"', "{1}-CH{0}", "Sensor {} {}", "#{} {}"),
            )
        ),
        ("t,centre Min (C),centre Ave. (C),edge Min (C),edge Ave. (C)", "{t},1.5,{a},2.5,{b}"),
        *(
            ("t;centre;edge", f"{{t}};{form.format('{a}')};{form.format('{b}')}")
            for form in (
                *("{}C", "{} \u00b0C", "{}\u2103", "+ {}", "+0{}", "+  {} degC", "{} *C", "{}K"),
                *(
                    "{}\u00a0\u00b0C",
                    '"{} C"',
                    "{} Celsius",
                    "{} deg",
                    "{} Deg C",
                ),
            )
        ),
        ("t;centre;edge", "{t} s;{a} C;{b} C"),
        ("t,centre,unit,edge,unit", "{t},{a},C,{b},C"),
        ("t centre edge", "{t} {a} C {b} C"),
        ("t centre edge", "{t} + {a} + {b}"),
        ("", "{c:%H:%M:%S}.000 -> {a} {b}"),
        ("", "{c:%H:%M:%S}.000 -> {a}\t{b}"),
        ("", "[{c:%Y-%m-%d %H:%M:%S}.000] {a},{b}"),
        ("", "{c:%H:%M:%S}.000 > {a}; {b}"),
        ("10:21:54.100 -> Starting\n10:21:55.000 -> centre,edge", "{c:%H:%M:%S}.000 -> {a},{b}"),
        ("10:21:55.000 -> t,centre,edge", "{c:%H:%M:%S}.017 -> {t},{a},{b}"),
        ("", "{c:%H:%M:%S}.000 -> centre:{a},edge:{b}"),
        ("", "{c:%H:%M:%S}.000 -> centre: {a} C  edge: {b} C"),
        ("", "{c:%H:%M:%S}.000 -> centre = {a}\n{c:%H:%M:%S}.004 -> edge = {b}"),
        ("", "t:{t} edge:{b} centre:{a}"),
        ("", "t={t}; centre={a}\u00b0C; edge={b}\u00b0C"),
        ("", "Time: {t} s | centre: {a} | edge: {b}"),
        ("", ">time:{t}\n>centre:{a}\n>edge:{b}"),
        ("", '{{"t": {t}, "centre": {a}, "edge": {b}}}'),
        ("", "{c:%Y-%m-%d %H:%M:%S}\tcentre:{a}\tedge:{b}"),
        ("", "{{'t': {t}, 'centre': {a}, 'edge': {b}}}"),
        ("", "({t}, {a}, {b})"),
        ("", "b'{t},{a},{b}\\r\\n'"),
        ("", "time: {t}, Temperature centre: {a} C, Temperature edge: {b} C"),
        ("CH,Name\nCH1,centre\nCH2,edge\nNumber,Stamp,CH1,CH2\nNO.,Time,C,C", "{n},{t},{a},{b}"),
        ("Ch,CH-1,CH-2,Event\nComment,centre,edge\nTime,[C],[C],Event", "{t},{a},{b},0"),
        (
            "Date;Time;centre;edge",
            lambda n, c, a, b, **_: f"{'14.05.25' * (n == 1)};{c:%T};{a};{b}",
        ),
        ("Found 2 devices.\nResolution: 12", "t:{t},centre:{a},edge:{b}"),
        ("ntre:21.2,edge:20.7", "t:{t},centre:{a},edge:{b}"),
    ],
)
def test_the_readings_are_found(tmp_path, heading, line):
    assert_read(read_log(tmp_path, log_text(heading, line)), ROWS, LOG)


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("", "centre:{a} edge:{b}"),
        ("", "centre: {a}\nedge: {b}\n"),
        ("", "centre = {a} *C\nedge = {b} *C\n-----"),
        ("", "{c:%H:%M:%S}.000 -> {a},{b}"),
        ("Sample,centre,edge", "{n},{a},{b}"),
        ("centre,edge\nC,C", "{a},{b}"),
    ],
)
def test_the_readings_are_found_without_a_time(tmp_path, heading, line):
    assert_read(read_log(tmp_path, log_text(heading, line), rate=1), ROWS, LOG)


@pytest.mark.parametrize("timing", [{"rate": 1}, {}], ids=["rate", "time"])
@pytest.mark.parametrize("between", ["", "\n", "\nStatistics\n", ",,\n,centre,edge\n"])
@pytest.mark.parametrize(
    "labels",
    [
        ["Min", "Max", "Mean"],
        ["MIN:", "MAX:", "AVG:", "Std. dev."],
        ["Kleinster Wert", "Gr\u00f6\u00dfter Wert", "Durchschnitt"],
        ["", "", ""],
    ],
)
def test_statistics_below_the_readings_are_left_out_and_counted(tmp_path, labels, between, timing):
    rows = zip(labels, STATISTICS.values(), strict=False)
    footer = between + "".join(f"{label},{a:.2f},{b:.2f}\n" for label, (a, b) in rows)
    read = read_log(tmp_path, PLAIN + footer, end=20, **timing)
    assert_read(read, ROWS, LOG)
    assert "left out" in read[2]


@pytest.mark.parametrize(
    "footer",
    [
        "{0:.2f},{1:.2f},Min\n{2:.2f},{3:.2f},Max\n{4:.2f},{5:.2f},Mean\n",
        "{0:.2f},{1:.2f}\n{2:.2f},{3:.2f}\n{4:.3f},{5:.3f}\n",
        "\n{4},{5}\n",
        "Mean\n{4},{5}\nMax\n{2},{3}\n",
        "Mean,{4},{5}\n",
    ],
)
def test_statistics_are_told_from_readings_in_a_log_without_times(tmp_path, footer):
    content = log_text("centre,edge", "{a},{b}") + footer.format(*np.ravel([*STATISTICS.values()]))
    read = read_log(tmp_path, content, end=20, rate=1)
    assert_read(read, ROWS, LOG)
    assert "left out" in read[2]


def test_last_readings_that_equal_the_maximum_are_kept(tmp_path):
    levelled = np.minimum(LOG, LOG[8])
    content = log_text("centre,edge", "{a},{b}", values=levelled)
    assert_read(read_log(tmp_path, content, rate=1), ROWS, levelled)


@pytest.mark.parametrize("time", ["{t}", "{c:%H:%M:%S}"])
def test_a_row_with_its_own_time_is_no_statistic(tmp_path, time):
    levelled = np.minimum(LOG, LOG[0 if time == "{t}" else 8])
    *rows, last = log_text("time,centre,edge", time + ",{a},{b}", values=levelled).splitlines()
    assert_read(read_log(tmp_path, "\n".join([*rows, "", last])), ROWS, levelled)


@pytest.mark.parametrize("gap", ["NaN", "-"])
def test_a_gap_beside_a_word_is_no_heading(tmp_path, gap):
    content = log_text("", lambda n, a, **_: f"{gap if n == 4 else a};on")
    read = read_log(tmp_path, content, names=["a"], columns=[1], rate=1)
    assert_read(read, ROWS, np.where(ROWS == 3, np.nan, LOG[:, 0])[:, None])


def test_a_heading_may_begin_with_the_numbers_of_channels(tmp_path):
    content = log_text("101,102,time", "{a},{b},{t}")
    assert_read(read_log(tmp_path, content, columns=[1, 2]), ROWS, LOG)


def test_a_fraction_of_a_second_may_have_its_own_column(tmp_path):
    content = log_text("Tag,,centre,edge\nTime,sec", "{c:%T},0.{ms:03},{a},{b}", step=0.25)
    assert_read(read_log(tmp_path, content), ROWS / 4, LOG)


def test_seconds_that_only_rise_are_the_elapsed_time(tmp_path):
    content = log_text(
        "clock,seconds,centre,edge", lambda t, a, b, **_: f"9:00:00,{t + 0.5},{a},{b}", 0.01
    )
    assert_read(read_log(tmp_path, content), 0.5 + ROWS / 100, LOG)


def test_elapsed_time_beside_a_date_is_no_clock(tmp_path):
    content = log_text("date,time,centre,edge", "{c:%Y-%m-%d},{t:g},{a},{b}", step=12)
    assert_read(read_log(tmp_path, content, end=140), 12 * ROWS, LOG)


NAMES = {
    "cp1251": ("Центр", "Край"),
    "cp1250": ("\u015brodek", "kraw\u0119d\u017a"),
    "cp1253": ("κέντρο", "άκρη"),
    "cp1254": ("merkez", "d\u0131\u015f"),
    "cp932": ("中央", "表面の端"),
    "gbk": ("中心", "边缘"),
    "cp949": ("중앙", "가장자리"),
    "cp950": ("中心", "邊緣"),
    "cp1252": ("c\u00f4t\u00e9", "\u00e9cart \u00e0"),
    "cp850": ("H\u00f6he", "Fu\u00df"),
}


@pytest.mark.parametrize("page", NAMES)
def test_names_in_the_case_tell_the_code_page_of_a_log(tmp_path, page):
    content = log_text("t,{1},{0}".format(*NAMES[page]), "{t},{b},{a}").encode(page)
    assert_read(read_log(tmp_path, content, names=NAMES[page]), ROWS, LOG)


@pytest.mark.parametrize("log_is_unicode", [False, True])
@pytest.mark.parametrize("page", NAMES)
def test_names_in_a_file_of_sensors_are_right_or_the_key_is_named(tmp_path, page, log_is_unicode):
    first, second = NAMES[page]
    log = log_text(f"t,{first},{second}", "{t},{a},{b}")
    save(tmp_path, "log.csv", log.encode("utf-8" if log_is_unicode else page))
    save(tmp_path, "s.csv", f"name,x,y\n{first},1,0.5\n{second},2,0.5\n".encode(page))

    def load(**options):
        files = {"sensors": {"file": "s.csv", **options}, "readings": "log.csv"}
        return build({f"experiment.{key}": value for key, value in files.items()}, tmp_path)

    assert load(encoding=page).experiments[0].layout.names == NAMES[page]
    if not log_is_unicode:
        keys = {"sensors": "s.csv", "readings": {"file": "log.csv", "encoding": page}}
        assert with_experiment(tmp_path, **keys).experiments[0].layout.names == NAMES[page]
    try:
        setup = load()
    except ValueError as error:
        assert "encoding" in str(error) and page not in ("cp1251", "cp1252")
    else:
        is_right = setup.experiments[0].layout.names == NAMES[page]
        assert is_right or "set encoding if they look wrong" in " ".join(setup.notes)
        np.testing.assert_array_equal(setup.experiments[0].readings.values, LOG[:11])


def test_a_long_header_is_passed_with_skip(tmp_path):
    content = "".join(f"setting {n} is on\n" for n in range(1500)) + PLAIN
    assert "set skip" in refusal(read_log, tmp_path, content)
    assert_read(read_log(tmp_path, content, skip=1500), ROWS, LOG)


def test_a_heading_that_skip_passes_over_is_mentioned(tmp_path):
    read = read_log(tmp_path, PLAIN, skip=1, names=("a", "b"))
    assert_read(read, ROWS, LOG)
    assert "skip passes over the names t, centre, edge" in read[2]


def test_readings_are_scaled_and_shifted(tmp_path):
    volts = log_text("t,centre,edge", "{t},{a},{b}", values=(LOG + 273.15) / 100)
    assert_read(read_log(tmp_path, volts, scale=100, offset=-273.15), ROWS, LOG)
    assert "erase" in refusal(read_log, tmp_path, volts, scale=0)
