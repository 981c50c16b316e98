"""The time of a log, in the many ways in which instruments write it."""

import datetime

import numpy as np
import pytest
from support.instruments import LOG, ROWS, START, assert_read, log_text, read_log
from support.small_cases import refusal

NOON = datetime.datetime(2025, 5, 14, 11, 59, 55)
ONE = datetime.datetime(2025, 5, 14, 12, 59, 55)
NEW_YEAR = datetime.datetime(2024, 12, 31, 23, 59, 55)


def unpadded(form):
    def line(c, a, b, **_):
        parts = {"Y": c.year, "m": c.month, "d": c.day, "H": c.hour, "M": c.minute, "S": c.second}
        return f"{form.format(**parts)};{a};{b}"

    return line


def half_day(form, am, pm):
    return lambda c, a, b, **_: f"{c.strftime(form).format(am if c.hour < 12 else pm)};{a};{b}"


@pytest.mark.parametrize(
    ("name", "size"),
    [
        *((name, 60) for name in ("Time (min.)", "Time [Minutes]", "t/min", "Zeit in Minuten")),
        *((name, 60) for name in ("minutes", "Elapsed (mins)", "time_min", "Время, мин")),
        *((name, 60) for name in ("Time (m)", "Temps (mn)", "時間(分)", "TimeMin", "Time min.")),
        *((name, 1e-3) for name in ("millis", "t_ms", "Time (msec)", "timeMs", "millis()")),
        *((name, 1e-3) for name in ("Time [milliseconds]", "elapsed_ms", "Time(mS)", "ms")),
        *((name, 3600) for name in ("Time (hrs)", "t [h]", "Hours", "Zeit [Std.]", "Time (hr.)")),
        *(("Time (\u00b5s)", 1e-6), ("micros", 1e-6), ("Time (days)", 86400), ("t (1/10 s)", 0.1)),
    ],
)
def test_a_unit_of_time_is_converted_or_asked_about(tmp_path, name, size):
    content = log_text(f"{name};centre;edge", "{t};{a};{b}", step=0.5)
    read = read_log(tmp_path, content, end=6 * size)
    assert_read(read, 0.5 * size * ROWS, LOG)
    assert "converted to seconds" in read[2]
    assert f"time_scale = {size:g}" in refusal(read_log, tmp_path, content, end=6)
    assert_read(read_log(tmp_path, content, end=6, time_scale=1), 0.5 * ROWS, LOG)


def test_a_unit_of_time_counts_below_the_name_and_in_the_cells(tmp_path):
    for content in (
        log_text("Time,centre,edge\nmin,degC,degC", "{t},{a},{b}"),
        log_text("Time,centre,edge", "{t} min,{a},{b}"),
    ):
        assert_read(read_log(tmp_path, content, end=700), 60 * ROWS, LOG)


@pytest.mark.parametrize("start", [START, NOON, ONE, NEW_YEAR], ids=str)
@pytest.mark.parametrize(
    "line",
    [
        *(
            f"{{c:{form}}};{{a}};{{b}}"
            for form in (
                *("%Y%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S", "%H%M%S"),
                *("%Y%m%d%H%M%S000", "%Y%m%d%H%M%S.0", "%d%m%Y%H%M%S", "%Y%m%d %H%M%S"),
                *("%Y-%m-%d_%H-%M-%S", "%Y%m%d-%H%M%S", "%d.%m.%Y %H.%M.%S", "%H.%M.%S"),
                *("%M:%S.0", "%M:%S,0", "%I:%M:%S", "%Hh%Mm%Ss", "%Y:%m:%d %H:%M:%S"),
                *("%Y年%m月%d日 %H時%M分%S秒", "%a %b %d %H:%M:%S %Y", "%d-%b-%y %I:%M:%S %p"),
                *("%Y-%m-%d %H:%M:%S +0200", "%Y-%m-%d %H:%M:%S CEST", "%B %d, %Y %H:%M:%S"),
                *("%Y/%m/%d %H:%M:%S:000", "%Y/%m/%d %H:%M'%S", "'%Y-%m-%d %H:%M:%S"),
            )
        ),
        unpadded("{Y}/{m}/{d} {H}:{M}:{S}"),
        unpadded("{H}:{M}:{S}"),
        unpadded("{d}.{m}.{Y} {H}:{M}:{S}"),
        unpadded("{Y}-{m}-{d} {H:2}:{M:2}:{S:2}"),
        unpadded("{Y}/{m}/{d} (Wednesday) {H}:{M}:{S}"),
        half_day("%Y-%m-%d %I:%M:%S {}", "a. m.", "p. m."),
        half_day("%Y-%m-%d %I:%M:%S\u202f{}", "a.\u00a0m.", "p.\u00a0m."),
        half_day("%I:%M:%S{}", "am", "pm"),
        half_day("%I:%M:%S {}", "A.M.", "P.M."),
        half_day("%Y/%m/%d {} %I:%M:%S", "上午", "下午"),
        half_day("%Y. %m. %d. {} %I:%M:%S", "오전", "오후"),
        half_day("%Y/%m/%d {}%I:%M:%S", "午前", "午後"),
        half_day("%Y-%m-%d %I:%M:%S {}", "πμ", "μμ"),
        half_day("%Y-%m-%d %I:%M:%S {}", "vorm.", "nachm."),
    ],
)
def test_a_clock_in_any_form_gives_seconds(tmp_path, line, start):
    assert_read(read_log(tmp_path, log_text("Time;centre;edge", line, start=start)), ROWS, LOG)


@pytest.mark.parametrize("start", [START, NEW_YEAR], ids=str)
@pytest.mark.parametrize("step", [0.25, 2])
@pytest.mark.parametrize(
    ("heading", "time"),
    [
        ("Date&Time,ms", "{c:%Y/%m/%d %H:%M:%S},{ms}"),
        ("No.,Date,Time,msec", "{n},{c:%Y/%m/%d,%H:%M:%S},{ms:03}"),
        ("Time,Milliseconds", "{c:%H:%M:%S},{ms}"),
        ("Time,Time (ms)", "{c:%H:%M:%S},{ms}"),
        ("Time,us", "{c:%H:%M:%S,%f}"),
        ("ms,Time", "{ms},{c:%H:%M:%S}"),
        ("Datum,Uhrzeit,Millisekunde", "{c:%d.%m.%Y,%H:%M:%S},{ms}"),
        ("Year,Month,Day,Hour,Minute,Second", "{c:%Y,%m,%d,%H,%M,%S.%f}"),
        ("YYYY,MM,DD,hh,mm,ss,ms", "{c:%Y,%m,%d,%H,%M,%S},{ms}"),
        ("Jahr,Monat,Tag,Stunde,Minute,Sekunde", "{c:%Y,%m,%d,%H,%M,%S.%f}"),
        ("yr,mo,dy,hr,mn,sc", "{c:%y,%m,%d,%H,%M,%S.%f}"),
        ("Day,Month,Year,Hour,Min,Sec", "{c:%d,%m,%Y,%H,%M,%S.%f}"),
        ("Year,DOY,Hour,Minute,Second", "{c:%Y,%j,%H,%M,%S.%f}"),
        ("h,m,s", "{c:%H,%M,%S.%f}"),
        ("min,sec", "{c:%M,%S.%f}"),
        ("Date,Hour,Minute,Second", "{c:%Y-%m-%d,%H,%M,%S.%f}"),
        ("Date,Time,Seconds", "{c:%Y-%m-%d,%H:%M,%S.%f}"),
        ("date,time", "{c:%Y%m%d,%H%M%S.%f}"),
        ("Date,Time,AM/PM", "{c:%m/%d/%Y,%I:%M:%S.%f,%p}"),
        ("Date,Time,Elapsed (s)", "{c:%Y-%m-%d,%H:%M:%S},{t}"),
    ],
)
def test_a_time_spread_over_columns_is_joined(tmp_path, heading, time, step, start):
    content = log_text(f"{heading},centre,edge", time + ",{a},{b}", step, start)
    assert_read(read_log(tmp_path, content, end=12 * step), step * ROWS, LOG)


def test_the_year_to_the_second_need_no_names(tmp_path):
    content = log_text("", "{c:%Y %m %d %H %M %S} {a} {b}")
    assert_read(read_log(tmp_path, content), ROWS, LOG)
    assert_read(read_log(tmp_path, content, columns=[7, 8], time=[1, 2, 3, 4, 5, 6]), ROWS, LOG)


def test_milliseconds_since_the_start_are_no_part_of_the_clock(tmp_path):
    content = log_text(
        "Time,ms,centre,edge", lambda c, t, a, b, **_: f"{c:%H:%M:%S},{1000 * t:.0f},{a},{b}", 0.5
    )
    assert_read(read_log(tmp_path, content, end=6), 0.5 * ROWS, LOG)


@pytest.mark.parametrize("size", [1, 10**3, 10**6])
def test_a_count_since_1970_keeps_its_steps(tmp_path, size):
    content = log_text(
        "timestamp,centre,edge", lambda t, a, b, **_: f"{(1747218116 + int(t)) * size},{a},{b}"
    )
    assert_read(read_log(tmp_path, content, start=0), ROWS, LOG)


def test_minutes_and_seconds_without_a_fraction_need_a_key(tmp_path):
    content = log_text("Time,centre,edge", "{c:%M:%S},{a},{b}", start=NOON)
    assert "time_scale = 1" in refusal(read_log, tmp_path, content)
    read = read_log(tmp_path, content, time_scale=1)
    assert_read(read, ROWS, LOG)
    assert "starts again 1 time" in read[2]


def test_a_spreadsheets_days_are_not_taken_for_seconds(tmp_path):
    content = log_text("Time,centre,edge", lambda t, a, b, **_: f"{45791.4 + t / 86400},{a},{b}")
    assert "time_scale = 86400" in refusal(read_log, tmp_path, content, start=0)
    assert_read(read_log(tmp_path, content, start=0, time_scale=86400), ROWS, LOG)


def test_large_counts_of_seconds_are_not_taken_for_clocks(tmp_path):
    content = log_text("t,centre,edge", lambda t, a, b, **_: f"{100_010 + t:.0f},{a},{b}", 10)
    assert_read(read_log(tmp_path, content, end=120, start=0), 10 * ROWS, LOG)


def test_stale_rows_at_the_top_are_named_with_the_key_that_skips_them(tmp_path):
    content = log_text("t,centre,edge\n731,35.2,28.1\n732,35.3,28.1", "{t},{a},{b}")
    assert "earlier run, set skip = 3" in refusal(read_log, tmp_path, content)
    read = read_log(tmp_path, content, skip=3, names=("edge", "centre"))
    assert_read(read, ROWS, np.fliplr(LOG))
    assert "line 1: skipped, but its names are used" in read[2]
