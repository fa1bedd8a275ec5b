import numpy as np
import pytest
import scipy.linalg

from mpinu.walks._dense import dense_walks, unbiased_exponential
from mpinu.walks._series import logarithm


def random_matrix(size, radius):
    generator = np.random.default_rng(size)
    m = generator.normal(size=(size, size)) + 1j * generator.normal(size=(size, size))
    return m * radius / np.abs(np.linalg.eigvals(m)).max()


def assert_mean(draws, exact, largest_error):
    error = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert error.max() < largest_error
    assert (np.abs(np.mean(draws, axis=0) - exact) < 4 * error).all()


@pytest.mark.parametrize(("radius", "is_population"), [(0.2, False), (0.8, True)])
def test_rows_and_diagonals_are_unbiased(radius, is_population):
    m, right = random_matrix(16, radius), random_matrix(16, 3.0).T
    walks, generator = dense_walks(m), np.random.default_rng(1)
    assert walks.is_population == is_population
    inverse = np.linalg.inv(np.eye(16) - m)
    assert_mean([walks.rows(right[:2], generator, 16) for _ in range(200)], right[:2] @ inverse, 0.05)
    assert_mean([walks.diagonal(right, generator, 16) for _ in range(200)], np.diag(inverse @ right), 0.05)
    logs = [walks.diagonal(np.eye(16), generator, 4, logarithm()) for _ in range(200)]
    assert_mean(logs, np.diag(scipy.linalg.logm(np.eye(16) - m)), 0.01)


def test_a_matrix_that_diverges_or_has_too_few_walkers_is_declined():
    assert dense_walks(random_matrix(16, 1.1)) is None
    assert dense_walks(random_matrix(16, 0.8), walkers=2) is None


def test_the_exponential_is_unbiased_where_that_of_the_mean_is_not():
    generator = np.random.default_rng(2)
    draws = [unbiased_exponential(lambda: generator.normal(0.3, 1.0), 0.0, 3, generator) for _ in range(10_000)]
    assert_mean(draws, np.exp(0.3), 0.01)  # the exponential of a mean of three would be 0.25 higher
