"""Matrices for the tests of the walk engine, and the comparison of an estimate with dense algebra."""

import csv
from pathlib import Path

import numpy as np
import pytest

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "matrices"
needs_public_matrices = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public matrices are not beside the checkout"
)


def public_values():
    if not PUBLIC.is_dir():
        return []
    with open(PUBLIC / "values.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def radius(m):
    return np.abs(np.linalg.eigvals(m)).max()


def random_m(seed, size=12, kind="real", absolute=None, true=None, filling=0.5):
    """A random m of the kind "positive", "real" or "complex", with a given ρ(|m|) or ρ(m)."""
    generator = np.random.default_rng(seed)
    m = generator.normal(size=(size, size))
    m = {"positive": abs(m), "real": m, "complex": m + 1j * generator.normal(size=m.shape)}[kind]
    m = m * (generator.random(m.shape) < filling)
    return m * (absolute / radius(abs(m)) if absolute else true / radius(m))


def assert_close(estimate, exact, largest_error=0.02, bound=4):
    """Within `bound` standard errors, which themselves are below a share of the largest exact element."""
    scale = np.abs(exact).max()
    assert np.shape(estimate.value) == np.shape(estimate.error) == np.shape(exact)
    assert np.max(estimate.error) <= largest_error * scale
    assert (np.abs(estimate.value - exact) <= bound * estimate.error + 1e-12 * scale).all()
