"""Walks on a small dense m that is used once, as a sample of a larger simulation. Each call is one unbiased draw."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpinu.walks._independent import Walks
from mpinu.walks._operators import Sparse, Stored
from mpinu.walks._population import Population, thinned_rate
from mpinu.walks._routes import Independent, Route, weighted_by
from mpinu.walks._series import INVERSE, Series, coefficients, term_count
from mpinu.walks._walk_kernel import BY_START, TALLY

# Independent walks are used where Σ |m|ᵏ 1 has converged after this many products.
_PRODUCTS = 24


class DenseWalks:
    """`draws` is the number of independent walks from each start, or of replicas of the population."""

    def __init__(self, route: Route) -> None:
        self.route, self.is_population = route, isinstance(route, Population)

    def rows(
        self, left: NDArray[Any], generator: np.random.Generator, draws: int = 1, series: Series = INVERSE
    ) -> NDArray[np.complex128]:
        """left @ Σ a_k mᵏ. The term k = 0 is exact."""
        route, size = self.route, self.route.operator.size
        if isinstance(route, Independent):
            walks = Walks(route, series, TALLY, is_complex=True, first_order=1)
            total = coefficients(series, 1)[0] * np.asarray(left, complex)
            for result, row in zip(total, left, strict=True):
                starts = np.repeat(np.flatnonzero(row), draws)
                result += walks.run(starts, row[starts] / draws, generator)[0]
            return total
        terms = term_count(series)
        values = coefficients(series, terms or route.longest).astype(complex) / draws
        total = np.zeros((len(left), size), complex)
        for result, row in zip(total, left, strict=True):
            for _ in range(draws):
                route.replica(Sparse.of(row), values, result, generator, is_tally=True, is_endless=terms is None)
        return total

    def diagonal(
        self, right: NDArray[Any], generator: np.random.Generator, draws: int = 1, series: Series = INVERSE
    ) -> NDArray[np.complex128]:
        """The diagonal of (Σ a_k mᵏ) @ right."""
        size = len(right)
        if isinstance(self.route, Population):
            return np.einsum("ij,ji->i", self.rows(np.eye(size), generator, draws, series), right)
        walks = Walks(self.route, series, BY_START, right.T, is_complex=True)
        scores, _ = walks.run(np.repeat(np.arange(size), draws), np.ones(size * draws), generator)
        return scores.reshape(size, draws).mean(axis=1)


def dense_walks(m: NDArray[Any], largest_rate: float = 0.95, walkers: int | None = None) -> DenseWalks | None:
    """Independent walks where ρ(|m|) is well below 1, else a population of `walkers`, else None.

    Left unset, the walkers are the fewest of n/4, n/2 and 3n/4 that will do. A population will do where its norm,
    noise included, falls by `largest_rate` a step. The choice rests on m alone, so a direct solve where it is None
    adds no bias.
    """
    if not np.isfinite(m).all():
        return None
    moduli, size = np.abs(m), len(m)
    scale = term = np.ones(size)
    for _ in range(_PRODUCTS):
        term = moduli @ term
        if term.max() <= largest_rate:
            return DenseWalks(weighted_by(_stored(m), scale))
        scale = scale + term
    population = Population(_stored(m), None, size, radius=largest_rate, rate=(1 + largest_rate) / 2)
    for population.walkers in [walkers] if walkers else [-(-size * share // 4) for share in (1, 2, 3)]:
        if thinned_rate(population) <= largest_rate:
            return DenseWalks(population)
    return None


def _stored(m: NDArray[Any]) -> Stored:
    from scipy import sparse

    size = len(m)
    columns, starts = np.tile(np.arange(size, dtype=np.int32), size), np.arange(size + 1, dtype=np.int32) * size
    return Stored(sparse.csr_array((m.astype(complex).ravel(), columns, starts), shape=m.shape))


def unbiased_exponential(
    draw: Callable[[], complex], guess: complex, mean_draws: float, generator: np.random.Generator
) -> complex:
    """An unbiased estimate of exp⟨draw()⟩, which the exponential of an average is not.

    It is a product over a Poisson number of draws. `guess` must not depend on them. The relative variance is
    exp(⟨|draw − guess|²⟩ / mean_draws) − 1.
    """
    factors = (1 + (draw() - guess) / mean_draws for _ in range(generator.poisson(mean_draws)))
    return complex(np.exp(guess) * math.prod(factors))
