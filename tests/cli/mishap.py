"""The command line, with something going wrong on one rank at a chosen moment.

usage: mishap.py WHAT RANK ITERATES STEPS COMMAND...

WHAT is a signal's name, or `raise`. It happens once so many iterates have been reported, at the
given time step from then on; with STEPS 0, before MPI has started.
"""

import os
import signal
import sys

from parcpm._cli import stopping
from parcpm._cli.main import main
from parcpm._output import progress
from parcpm._parallel import launcher

what, rank, iterates, steps, *command = sys.argv[1:]
left = {"iterates": int(iterates), "steps": int(steps)}


def strike():
    if launcher.place()[0] == int(rank):
        if what == "raise":
            raise ArithmeticError("a mishap")
        os.kill(os.getpid(), signal.Signals[what])


def after(owner, method, action):
    original = getattr(owner, method)

    def wrapped(*arguments):
        answer = original(*arguments)
        action()
        return answer

    setattr(owner, method, wrapped)


def count_iterate():
    left["iterates"] -= 1


def count_step():
    if left["iterates"] <= 0:
        left["steps"] -= 1
        if left["steps"] == 0:
            strike()


if left["steps"] == 0:
    after(stopping.Stopper, "__init__", strike)
after(progress.Silent, "iterated", count_iterate)
after(progress.Lines, "iterated", count_iterate)
after(progress.Silent, "stop_requested", count_step)
sys.exit(main(command))
