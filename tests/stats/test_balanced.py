import numpy as np
import pytest
from scipy import stats

from mpinu.stats._balanced import balanced_normals


@pytest.mark.parametrize("length", [1, 3, 7, 12])
def test_each_member_is_a_unit_normal_vector(length):
    sets = 20000
    normals = balanced_normals(np.random.default_rng(length), sets, 8, length)
    for member in normals[:, 0], normals[:, 7]:
        assert np.abs(member.T @ member / sets - np.eye(length)).max() < 4 * np.sqrt(2 / sets)
        assert stats.kstest(member[:, -1], "norm").pvalue > 1e-4
        assert stats.kstest(np.sum(member**2, axis=1), "chi2", (length,)).pvalue > 1e-4


def test_the_mean_of_a_set_fluctuates_far_less_than_that_of_independent_vectors():
    slowest = balanced_normals(np.random.default_rng(0), 5000, 8, 30).sum(axis=2) / np.sqrt(30)
    assert slowest.mean(axis=1).var() < 0.15 / 8
