from pathlib import Path

import pytest


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (1, "not normal_equations and not inversion"),
        (2, ""),
        (3, ""),
        pytest.param(4, "normal_equations", marks=pytest.mark.slow),
        pytest.param(8, "", marks=pytest.mark.crowded),
    ],
)
def test_the_answer_does_not_depend_on_the_ranks(launch, ranks, selection):
    """One rank leaves out the tests that would compare a run with itself.

    Four ranks are the fewest that make two levels: two groups of two.
    """
    suite = Path(__file__).with_name("on_ranks.py")
    job = launch(
        ranks,
        "-m",
        "pytest",
        "-xq",
        "--color=no",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        "-k",
        selection,
        suite,
        timeout=max(240, 70 * ranks),
    )
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count(" passed") == ranks
