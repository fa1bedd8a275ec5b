import numpy as np
import pytest
from helpers import reference_job, reference_values, solve


@pytest.mark.parametrize("name", ["ring4", "ring6", "ring32"])
def test_reference_rings(name):
    results = solve(reference_job(name, method="saddle"))
    for observable, expected in reference_values(name, "saddle_").items():
        assert np.abs(results[f"observables/{observable}/saddle"] - expected).max() < 1e-5
        assert np.array_equal(results[f"observables/{observable}/mean"], results[f"observables/{observable}/saddle"])
