import os

import pytest

from parcpm import InputError
from parcpm._parallel import launcher


@pytest.mark.parametrize(
    ("variables", "copies"),
    [
        ("", False),
        ("OMPI_COMM_WORLD_SIZE=4", True),
        ("PMI_SIZE=4 PMI_RANK=1", True),
        ("PMI_PORT=node:1 PMI_ID=0 MPI_LOCALNRANKS=4", True),  # mpiexec -pmi-port
        ("PMI_PORT=node:1 PMI_ID=3 MPI_LOCALNRANKS=1", True),
        ("PMI_PORT=node:1 PMI_ID=0 MPI_LOCALNRANKS=1", False),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=4", True),
        ("SLURM_NTASKS=4 SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4", True),
        ("SLURM_NTASKS=4 SLURM_PROCID=0", False),  # a batch script
        ("SLURM_NTASKS=4 SLURM_STEP_ID=2 SLURM_STEP_NUM_TASKS=1", False),  # srun -n 1 in one
        ("SLURM_NTASKS=4 SLURM_STEP_ID=4294967290", False),  # the shell of salloc
        ("SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", False),  # srun --pty bash
        ("SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 OMPI_COMM_WORLD_SIZE=1", False),
    ],
)
def test_copies_are_told_from_one_process_in_a_larger_job(variables, copies, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(each.split("=") for each in variables.split()))
    launcher.refuse_copies(4)
    if copies:
        with pytest.raises(InputError, match=r"4 copies.*--mpi=pmix"):
            launcher.refuse_copies(1)
    else:
        assert launcher.place() == (0, 1)


@pytest.mark.parametrize(("on_node", "speakers"), [("4", [0]), ("1", [0, 1])])
def test_someone_who_knows_of_the_copies_speaks(on_node, speakers, monkeypatch, capsys):
    monkeypatch.setattr(launcher.time, "sleep", lambda _: None)
    for rank in range(4):
        monkeypatch.setattr(os, "environ", {"PMI_ID": str(rank), "MPI_LOCALNRANKS": on_node})
        launcher.complain(rank)
    assert capsys.readouterr().err.splitlines() == [f"parcpm: {rank}" for rank in speakers]


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({}, None),
        ({"SLURM_NTASKS": "5", "SLURM_TASKS_PER_NODE": "8"}, 5),
        ({"SLURM_TASKS_PER_NODE": "16(x3),4"}, 52),
    ],
)
def test_a_jobs_tasks_are_counted_however_it_asked_for_them(variables, tasks, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    assert launcher.job_tasks() == tasks
