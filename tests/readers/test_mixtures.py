"""Whatever forms a file mixes, it gives the values that were written, or a refusal."""

import pytest
from support.instruments import assert_read
from support.mixtures import write_film, write_log
from support.small_cases import build

from parcpm import InputError

SEEDS = 300


@pytest.mark.parametrize("write", [write_log, write_film])
def test_the_same_values_or_a_refusal_and_never_other_values(tmp_path, write):
    refused = 0
    for seed in range(SEEDS):
        (folder := tmp_path / str(seed)).mkdir()
        keys, t, values = write(folder, seed)
        try:
            readings = build(keys, folder).experiments[0].readings
        except InputError:
            refused += 1
        else:
            assert_read((readings.t, readings.values), t, values)
    assert refused < 0.1 * SEEDS
