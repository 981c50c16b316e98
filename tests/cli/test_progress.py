import math
import signal
import subprocess
import sys
from types import SimpleNamespace

from parcpm._output import progress


def test_a_log_hears_of_a_long_task_now_and_then(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    watch = progress.Lines(SimpleNamespace(reason=None))
    for done in range(41):
        clock.now = float(done)
        watch.progress("jacobian", done, 40)
    assert capsys.readouterr().err.splitlines() == [
        "jacobian: step 15 of 40, 0:00:25 left",
        "jacobian: step 30 of 40, 0:00:10 left",
    ]


def test_the_table_has_one_heading_and_a_dash_for_what_is_missing(capsys):
    watch = progress.Lines(SimpleNamespace(reason=None))
    watch.iterated({"iteration": 0, "misfit": 31.5, "condition": math.nan, "error_k11": 0.5})
    watch.iterated({"iteration": 1, "misfit": 2.0, "condition": 1234.0, "error_k11": 0.25})
    heading, first, second = capsys.readouterr().err.splitlines()
    assert len(heading) == len(first) == len(second)
    assert heading.endswith("error k11")
    assert first.split() == ["0", "31.5", *"-------", "0.5000"]
    assert "1.23e+03" in second


SLOW_READER = f"""
import os, time
from parcpm._cli.stopping import Stopper
with Stopper(time.monotonic(), None).at_once():
    try:
        os.kill(os.getpid(), {signal.SIGTERM:d})
        time.sleep(600)
    except Exception:
        print("the reader took it for a bad file")
"""


def test_a_signal_breaks_off_the_reading_of_a_case():
    command = [sys.executable, "-c", SLOW_READER]
    job = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert job.stderr.endswith("Interrupted: stopped by SIGTERM\n")
    assert job.stdout == ""
