from pathlib import Path

import pytest

BRIEF = "test_forward_on_panels or test_inversion[ or every_rank"
BLOCKS = "of_a_block"


@pytest.mark.mpi
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (1, "test_forward_on_panels"),
        (2, BRIEF),
        (3, BRIEF),
        pytest.param(1, "not normal_equations and not inversion", marks=pytest.mark.slow),
        pytest.param(2, f"not ({BRIEF} or {BLOCKS})", marks=pytest.mark.slow),
        pytest.param(2, BLOCKS, marks=pytest.mark.slow),
        pytest.param(3, f"not ({BRIEF} or {BLOCKS})", marks=pytest.mark.crowded),
        pytest.param(3, BLOCKS, marks=pytest.mark.crowded),
        pytest.param(4, "normal_equations", marks=pytest.mark.crowded),
        pytest.param(8, f"not {BLOCKS}", marks=pytest.mark.crowded),
        pytest.param(8, BLOCKS, marks=pytest.mark.crowded),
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
        "mpi4py",  # which ends all ranks when a test fails on one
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
        timeout=max(480, 120 * ranks),
    )
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count(" passed") == ranks
