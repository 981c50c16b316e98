import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.small_cases import build, quick, refusal, with_experiment

from parcpm import InputError
from parcpm._case.geometry import Sensors
from parcpm._case.load import read_case
from parcpm._output.tables import write_readings, write_sensors

CLEAN = "t,a,b\n0,20.5,-1.25\n1,21,1234.5\n2.5,22.5,3\n"
T, VALUES = [0, 1, 2.5], [[20.5, -1.25], [21, 1234.5], [22.5, 3]]
LABVIEW = (
    "LabVIEW Measurement\t\nDecimal_Separator\t,\nDate\t2024/03/01\n***End_of_Header***\t\n\t\n"
    "Channels\t2\t\t\nSamples\t2\t2\t\nX0\t1,0E+0\t1,0E+0\t\nDelta_X\t0,5\t0,5\t\n"
    "***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, names="ab", **options):
        if content is not None:
            data = content if isinstance(content, bytes) else content.encode()
            (tmp_path / "r.csv").write_bytes(data)
        sensors = dict.fromkeys(names, (1, 0.5))
        setup = with_experiment(tmp_path, sensors=sensors, readings={"file": "r.csv", **options})
        readings = setup.experiments[0].readings
        return readings.t.tolist(), readings.values.tolist(), " ".join(setup.notes)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("a,", "a (\u00b0C),").encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n\r\n") + ",,,\n\x1a",
        CLEAN.replace(",", "   ").replace(".", ","),
        CLEAN.replace(",", " | "),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("t,a,b", "Time [s],A / \u00b0C,b_degC"),
        CLEAN.replace("t,a,b", "t,a,b\ns,K,K"),
        CLEAN.replace("t,a,b", '"t","a\n(K)","b"'),
        CLEAN.replace("\n1,", "\n# heater on, 5 W\nt,a,b\n1,"),
        CLEAN.replace("t,a,b", "t (s),a [K],b [K]").replace(",", " "),
        CLEAN.replace("t,a,b", "t,a,b\n[s],[K],[K]").replace(",", " "),
        "# " + CLEAN.replace(",", " "),
        'Run 7; 12" plate\n2024-03-01\nDate,2024-03-01,Time,10:00\nGain,1.5,1.5\n\n' + CLEAN,
        'b,note,a,t\n-1.25,,20.5,0\n1234.5,"on, 5 W",21,1\n3,,22.5,2.5\n',
        "t,a,b\n2.5,22.5,3\n1,21,1234.5\n0,20.5,-1.25\n",
        '"t","a","b"\n"0","20,5","-1,25"\n"1","21","1234,5"\n"2,5","22,5","3"\n',
        CLEAN + "3,23",
        CLEAN + "End of export\n",
        CLEAN + "End of export,,\n",
        CLEAN.partition("\n")[2],
        CLEAN.replace("t,a,b", "t,a,b\n,-,-"),
        "Run,12,cold\nRate,2\n42\n" + CLEAN,
        "7\n" + CLEAN.partition("\n")[2],
        "Operator,a\n" + CLEAN.partition("\n")[2],
        "note,b,t,a\n,-1.25,0,20.5\nlid on,1234.5,1,21\n,3,2.5,22.5\n",
        "t,a,b,state\n0,20.5,-1.25,\n1,21,1234.5,on\n2.5,22.5,3,\n",
    ],
)
def test_saved_forms_read_as_the_clean_one(read, content):
    assert read(content)[:2] == (T, VALUES)


@quick
@given(
    values=st.lists(st.tuples(*[st.floats(-900, 900) | st.none()] * 2), min_size=1, max_size=8),
    form=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    order=st.permutations(range(3)),
    title=st.sampled_from(["", "Essai n\u00b0 3\n\n", "Operator: A, B\nRate: 2.5\n"]),
    ending=st.sampled_from(["\n", "\r\n", "{}\n", "\n\n"]),
    quote=st.sampled_from(["{}", '"{}"']),
)
def test_any_mixture_of_forms(read, values, form, encoding, order, title, ending, quote):
    separator, mark = form
    values = [(0.5, 0.25), *values]
    rows = [["Time(s)", "A[\u00b0C]", "b"]]
    rows += [["NaN" if v is None else repr(v) for v in (t, *row)] for t, row in enumerate(values)]
    lines = (separator.join(quote.format(row[i].replace(".", mark)) for i in order) for row in rows)
    text = title + "".join(line + ending.format(separator) for line in lines)
    t, found, _ = read(text.encode(encoding), valid=[-900, 900])
    assert t == list(range(len(values)))
    np.testing.assert_array_equal(found, np.array(values, float))


@quick
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text('01,;.:"\t\n -eNa#\0', max_size=4))
def test_damage_never_escapes_as_another_error(read, position, lost, gained):
    try:
        t, values, _ = read(CLEAN[:position] + gained + CLEAN[position + lost :])
    except InputError as error:
        assert "r.csv" in str(error)
    else:
        assert t == sorted(t) and np.shape(values) == (len(t), 2)


NAMES = st.text("tTxy1e.,;\"'=+-@# (\u00e9)", min_size=1, max_size=5).map(str.strip).filter(bool)


@quick
@given(st.lists(NAMES, min_size=1, max_size=4, unique=True), st.integers(0, 99))
def test_written_files_read_back_exactly(tmp_path, names, seed):
    random = np.random.default_rng(seed)
    sensors = Sensors(*random.random((2, len(names))), names=tuple(names))
    t, values = np.sort(random.random(3)), random.normal(size=(3, len(names)))
    values[0, 0] = np.nan
    write_sensors(tmp_path / "s.csv", sensors)
    write_readings(tmp_path / "r.csv", names, t, values)
    (experiment,) = with_experiment(tmp_path, sensors="s.csv", readings="r.csv").experiments
    np.testing.assert_equal(vars(experiment.layout), vars(sensors))
    np.testing.assert_equal((experiment.readings.t, experiment.readings.values), (t, values))


def test_written_names_are_no_spreadsheet_formulas(tmp_path):
    write_readings(tmp_path / "r.csv", ["=1+1", "@a"], np.zeros(1), np.zeros((1, 2)))
    assert (tmp_path / "r.csv").read_text().startswith('t,"\'=1+1","\'@a"\n')


@pytest.mark.parametrize(
    ("stamps", "options", "t"),
    [
        (["23:59:59", "00:00:00.5"], {}, [0, 1.5]),
        (["00:00:01", "00:00:03"], {}, [1, 3]),
        (["00:01.5", "00:02.0"], {}, [1.5, 2]),
        (["10:00:00", "10:00:02"], {"start": 1}, [1, 3]),
        (["12:59:59 PM", "1:00:01 PM"], {}, [0, 2]),
        (["2024-02-29T23:59:59Z", "2024-03-01T01:00:01+01:00"], {}, [0, 2]),
        (["31.01.2024 23:59:59,5", "01.02.2024 00:00:00,0"], {}, [0, 0.5]),
        (["1/31/2024 23:59:59", "2/1/2024 00:00:01"], {}, [0, 2]),
        (["01/02/2024 23:59:59", "02/02/2024 00:00:01"], {"date_order": "dmy"}, [0, 2]),
        (["31 Jan 2024 10:00", "31 Jan 2024 10:03"], {"time_scale": 1 / 60}, [0, 3]),
        (["1709287200.25", "1709287201.5"], {"start": 0}, [0, 1.25]),
    ],
)
def test_clock_times(read, stamps, options, t):
    assert read("time;a;b\n" + "".join(f"{s};1;2\n" for s in stamps), **options)[0] == t


def test_date_and_clock_in_two_columns(read):
    text = "No,Date,Time,a,b\n1,2024-03-01,23:59:59,1,2\n2,2024-03-02,00:00:01,3,4\n"
    t, values, notes = read(text)
    assert (t, values) == ([0, 2], [[1, 2], [3, 4]]) and "23:59:59 is t = 0" in notes


@pytest.mark.parametrize(
    ("content", "words", "remedy", "first"),
    [
        ('t,a,b\n0,"1,234",2\n', "separate thousands", {"decimal": "."}, [1234, 2]),
        ("t;a;b\n0;1.002;2\n1;998;2\n", "separate thousands", {"decimal": ","}, [1002, 2]),
        ("t;a;b\n0;1,234;2.5\n", "one mark", {"decimal": "."}, [1234, 2.5]),
        ("t (ms),a,b\n5,1,2\n", "time_scale = 0.001", {"time_scale": 1e-3}, [1, 2]),
        ("t,a,b\nmin,K,K\n5,1,2\n", "time_scale = 60", {"time_scale": 1}, [1, 2]),
        ("t,a,b\n00:05,1,2\n", "minutes:seconds", {"time_scale": 1}, [1, 2]),
        ("t,a,b\n45352.5,1,2\n45352.50001,1,2", "days", {"time_scale": 1, "start": 0}, [1, 2]),
        ("t,a,b\n100,1,2\n", "all outside", {"start": 0}, [1, 2]),
        ("scan,a,b\n1,1,2\n", "no column named t", {"time": "scan"}, [1, 2]),
        ("time,elapsed,a,b\n1,1,1,2\n", "time could be", {"time": 2}, [1, 2]),
        ("t,a,A,b,b\n0,1,5,2,3\n", "could be any of", {"columns": {"b": 5}}, [1, 3]),
        ("t,a,c\n0,1,2\n", "line 1: no column is named 'b'", {"columns": ["c", 2]}, [2, 1]),
        ("0,1,2,3\n", "no row of column names", {"time": 1, "columns": [4, 3]}, [3, 2]),
        ("t,a,b\n0,1,2\n1,KAPUT,2\n", "line 3, column 2 (a)", {"missing": "kaput"}, [1, 2]),
        ("3,4,5,6\n0,1,2\n1,1,2\n", "set skip", {"skip": 1}, [1, 2]),
    ],
)
def test_what_is_ambiguous_is_refused_until_settled(read, content, words, remedy, first):
    assert words in refusal(read, content)
    assert read(content, **remedy)[1][0] == first


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("t,a,b\n", "no rows"),
        (b"\x7fELF\2\1\1\0\0\0", "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as plain .xlsx"),
        (b"PK\3\4 cut short", "damaged"),
        ("t,a,b\n0,20,5,21,5\n", "line 2: 5 cells where the table has 3"),
        ("t,a,b\n0,1,2\n1,2\n2,1,2\n", "line 3: 2 cells"),
        ("t,a,b\n0,1,2\n2,1,2\n1,1,2\n", "line 4: the time falls"),
        ('t,a,b\n0,1,2\n1,"1,2\n2,1,2\n', "line 3: a quote"),
        ("t in s a b\n0 1 2\n", "line 1: 5 names above rows of 3 cells"),
        ("t,a,b\n0,1_0,2\n", "not a number"),
        ("t,a,b\n0,1,2\noops,1,2\n1,1,2\n", "not a number"),
        ("oops,20.5,21.5\n1,21.5,22.5\n2,21.5,22.5\n", "not a number"),
        ("t,a,b\n0,NaN,\n", "no reading is left"),
        ("t,a (\u00b0C),b (\u00b0F)\n0,1,2\n", "different units"),
        ("t,a,b\n01/02/2024 23:59,1,2\n02/02/2024 00:00,1,2\n", "date_order"),
        ("t,a,b\n2024-02-30 10:00,1,2\n", "not a date"),
    ],
)
def test_refusals(read, content, words):
    message = refusal(read, content)
    assert "r.csv" in message and words in message


@pytest.mark.parametrize("separator", ["_", " "])
@pytest.mark.parametrize("letters", ["ABCDEF", "CF", "FK", "NESW", ["in", "out", "min", "h"]])
def test_the_endings_of_sensors_names_are_not_units(read, letters, separator):
    names, row = [f"T{separator}{letter}" for letter in letters], list(range(len(letters)))
    content = f"t,{','.join(names)}\n2,{','.join(map(str, row))}\n"
    assert read(content, names) == ([2], [row], "")


def test_a_lettered_series_has_no_units_however_its_columns_are_chosen(read):
    content = "t,T_A,T_B,T_C,T_D,T_E,T_F\n0,1,2,3,4,5,6\n"
    assert read(content, columns=["T_C", "T_F"])[1] == read(content, columns=[4, 7])[1] == [[3, 6]]
    assert read("t,TC (B),TC (C),TC (E),TC (F)\n0,1,2,3,4\n", columns=[3, 5])[1] == [[2, 4]]


@pytest.mark.parametrize(
    "heading", ["a_C,b_F", "a_degC,b_K", "a (Celsius),b (kelvin)", "a / deg C,b [oF]"]
)
def test_a_mixture_of_temperature_scales_is_refused(read, heading):
    assert "different units" in refusal(read, f"t,{heading}\n0,1,2\n")
    assert "different units" in refusal(read, f"t,{heading}\n0,1,2\n", columns=[2, 3])


@pytest.mark.parametrize(
    "name",
    ["T_in", "t_in", "T in", "T_s", "T_h", "T_min", "T_C", "T_W", "wall_s", "T (K)", "T (top)"],
)
def test_a_spare_temperature_is_never_the_time(read, name):
    rows = "\n1,3,20\n2,4,21\n"
    assert "no column named t" in refusal(read, f"scan,{name},a{rows}", "a")
    assert read(f"time,{name},a{rows}", "a")[0] == [1, 2]
    assert read(f"{name},time,a{rows}", "a")[0] == [3, 4]
    assert read(f"{name},clock,a\n7,10:00:00,20\n8,10:00:02,21\n", "a")[0] == [0, 2]


@pytest.mark.parametrize(
    "name", ["t_s", "T (s)", "T/s", "T_sec", "time_s", "Time S", "runtime_s", "since (s)"]
)
def test_a_time_with_its_unit_is_found_in_any_column(read, name):
    assert read(f"scan,{name},a\n1,3,20\n2,4,21\n", "a")[0] == [3, 4]


@pytest.mark.parametrize("name", ["T_s", "run_s", "T (Zt)"])
def test_a_doubtful_first_column_is_the_time_with_a_note(read, name):
    t, _, notes = read(f"{name},a\n1,20\n2,21\n", "a")
    assert t == [1, 2] and "is taken as the time" in notes


def test_a_sensor_takes_no_column_with_another_ending(read):
    assert read("time,T_C,T_in\n0,1,2\n", "T")[1] == [[1]]
    assert "no column is named 'T'" in refusal(read, "time,T_in\n0,1\n", "T")


def test_a_mark_that_passed_through_single_precision_is_a_gap(read):
    content = "t,a,b\n0,-999.900024,-999.8\n"
    np.testing.assert_equal(read(content, missing=-999.9)[1], [[np.nan, -999.8]])
    np.testing.assert_equal(read("t,a,b\n0,-999.900024,20\n")[1], [[np.nan, 20]])
    pair = {"file": ([0.0], np.array([[-999.9, 20]], "f4")), "missing": -999.9}
    (experiment,) = with_experiment(sensors=np.ones((2, 2)), readings=pair).experiments
    np.testing.assert_equal(experiment.readings.values, [[np.nan, 20]])


def test_other_code_pages_are_named(read):
    content = "t,\u0434\n0,1\n".encode("cp1251")
    assert "set encoding" in refusal(read, content, "\u0436")
    assert read(content, "\u0434")[1] == [[1]]
    assert read(content, "\u0434", encoding="cp1251")[1] == [[1]]
    assert "cannot be decoded" in refusal(read, content, encoding="no such")


def test_gaps_and_late_rows_are_counted(read):
    t, values, notes = read("t,a,b,c\n0,,1,1\n1,#N/A,9.9E37,1\n,5,5,1\n2,inf,3,1\n11,1,1,1\n")
    np.testing.assert_equal((t, values), ([0, 1, 2], [[np.nan, 1], [np.nan] * 2, [np.nan, 3]]))
    for words in (
        "4 of 6 readings",
        "1 of 4 rows",
        "1 row without a time",
        "from a",
        "sensor's: c",
    ):
        assert words in notes


def test_rate_rest_and_every(read):
    text = "".join(f"{20 + i}\t9\t{30 + 2 * i}\n" for i in range(6))
    t, values, _ = read(text, rate=2, start=-1, columns=[3, 1], rest=-0.5, every=2)
    assert (t, values) == ([0, 1], [[3, 1.5], [7, 3.5]])
    assert "period given as rest" in refusal(read, text, rate=2, columns=[3, 1], rest=[8, 9])


def test_lost_rows_under_a_rate_are_noted(read):
    assert "take no time" not in read("a,b\n1,2\n3,4\n5,6\n", rate=1)[2]
    assert "line 4: rows without readings take no time" in read("a,b\n1,2\n3,4\n\n5,6\n", rate=1)[2]


def test_a_column_that_serves_two_sensors_is_named(read):
    assert "column 3 (b) of" in refusal(read, CLEAN, "abc", columns=[2, 3, 3])


def test_names_above_a_row_of_units_are_the_heading(read):
    text = "scan,p,q\n[-],[C],[F]\n1,2,3\n"
    assert "different units" in refusal(read, text, columns=[2, 3], rate=1)


def test_check_is_told_where_the_times_come_from(tmp_path):
    (tmp_path / "r.csv").write_text("a,time\n5,1\n6,2\n")
    (said,) = with_experiment(tmp_path, sensors={"a": (1, 1)}, readings="r.csv").descriptions
    assert said.endswith("t from column 2 (time), 1 to 2")


def test_the_cells_of_a_table_are_limited(read, monkeypatch):
    monkeypatch.setattr("parcpm._readers.limits.TABLE_CELLS", 11)
    assert "limit of 11 cells" in refusal(read, CLEAN.replace(",", " "))


def test_channel_list_above_the_data(read):
    text = "Channel,Name,Type\n101,a,K\n102,b,K\nScan,Time,101 (C),102 (C)\n1,0.5,20.5,21.5\n"
    assert read(text, columns=[3, 4])[:2] == ([0.5], [[20.5, 21.5]])


def test_a_first_row_of_gaps_takes_its_time(read):
    assert read("a,b\nERR,ERR\n1,2\n", rate=1, missing="ERR")[0] == [0, 1]


def test_one_column_with_a_decimal_comma(read):
    assert "decimal mark or separate" in refusal(read, "20,5\n20,75\n", "a", rate=1, columns=[1])
    assert read(None, "a", rate=1, decimal=",")[1] == [[20.5], [20.75]]


def test_labview_times_and_segments(read):
    assert read(LABVIEW + "\t1,5\t2\n\t2,5\n")[0] == [1, 1.5]
    again = LABVIEW[LABVIEW.index("Channels") :]
    assert read(LABVIEW + "0\t1,5\t2\tstart\n" + again + "3\t4\t5\n")[:2] == (
        [0, 3],
        [[1.5, 2], [4, 5]],
    )
    assert "as rate" in refusal(read, LABVIEW + "\t1,5\t2\n" + again + "\t4\t5\n")


def test_workbooks(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("Data")
    for row in (["Run 7"], [], [None, "Time", "A (K)", "B (K)"]):
        sheet.append(row)
    for t, row in zip(T, VALUES, strict=True):
        sheet.append([None, datetime.datetime(2024, 3, 1) + datetime.timedelta(seconds=t), *row])
    book.save(tmp_path / "r.csv")
    assert read(None)[:2] == read(None, decimal=",")[:2] == (T, VALUES)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "r.csv")
    assert "several sheets" in refusal(read, None)
    assert read(None, sheet="Data Copy")[:2] == (T, VALUES)


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        ("Layout 2\nY (m);Sensor;X (m)\n0,5;a;2\n1;7;0,25\n", {}, ("a", "7")),
        ("TC x y\nm m m\na 2000 500\nb 250 1000\n", {"scale": 1e-3}, ("a", "b")),
        ("x,y\n2.0000001,0.5\n0.25,1\n", {}, ("s1", "s2")),
    ],
)
def test_sensor_files(tmp_path, content, options, names):
    (tmp_path / "s.csv").write_text(content)
    sensors = with_experiment(tmp_path, sensors={"file": "s.csv", **options}).experiments[0].layout
    assert (sensors.names, list(sensors.x), list(sensors.y)) == (names, [2, 0.25], [0.5, 1])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,1,1\nb,1,0\n", "begin the file with the line name,x,y"),
        ("name,x,y\na,1,1\na,1,0\n", "line 3: a second sensor"),
        ("name,x,y\na,1,1\nb,1,1.01\n", "line 3: sensor 'b' at (1, 1.01) lies outside"),
        ("name,x,y\na,1,\nb,1,1\n", "line 2: sensor 'a' lacks"),
        ("name,x,y\na,1,1\nb,1\n", "line 3: 2 cells"),
        ("name,x (mm),y (m)\na,1,1\n", "different units"),
        ("name,x,y,noise\na,1,1,0\n", "line 2: the noise"),
    ],
)
def test_bad_sensor_files(tmp_path, content, words):
    (tmp_path / "s.csv").write_text(content)
    assert words in refusal(with_experiment, tmp_path, sensors="s.csv")


def test_readings_from_arrays():
    setup = with_experiment(sensors=np.ones((2, 2)), readings=(np.array(T), np.array(VALUES)))
    assert setup.experiments[0].readings.values.tolist() == VALUES
    assert "call for (3, 1)" in refusal(with_experiment, sensors=[[1, 1]], readings=(T, VALUES))


def test_unread_readings_are_not_needed_but_stay_inputs(tmp_path):
    keys = {"experiment.sensors": [[1, 1]], "experiment.readings": "r.csv", "experiment.times": 4}
    (experiment,) = build(keys, tmp_path, readings="unread").experiments
    assert experiment.readings is None and list(experiment.planned_times) == [2.5, 5, 7.5, 10]
    (tmp_path / "r.csv").touch()
    assert build(keys, tmp_path, readings="unread").inputs == (tmp_path / "r.csv",)


def test_milling_logger_gives_the_published_readings(shared):
    path = shared / "cases/milling/case.toml"
    logger = {"file": "logger.txt", "rate": 101, "columns": list(range(1, 13)), "rest": 9.895}
    raw = read_case(path, {"experiment.readings": logger | {"every": 101}}).experiments[0].readings
    tidy = read_case(path).experiments[0].readings
    np.testing.assert_allclose(raw.t[1:], tidy.t)
    np.testing.assert_allclose(raw.values[1:], tidy.values, atol=1e-6)


@pytest.mark.parametrize(
    ("file", "name", "rows", "last"),
    [
        ("short.lvm", "Response (Trigger)", 10, (9 * 3.90625e-5, 1.212775)),
        ("with_comments.lvm", "Press\u00e3o ABS.", 9, (9.723275, 1.717152)),
        ("with_empty_fields.lvm", "Dev0/Ai0 1", 7, (0.006, -0.020074)),
    ],
)
def test_real_labview_files(read, shared, file, name, rows, last):
    t, values, _ = read((shared / "formats" / file).read_bytes(), [name])
    assert len(t) == rows and (t[-1], values[-1][0]) == pytest.approx(last)
