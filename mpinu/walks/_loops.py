"""Samplers for what closed walks give: diagonals, traces and determinants."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpinu.walks._exponential import Exponential, checked_exp
from mpinu.walks._forms import described
from mpinu.walks._independent import Walks
from mpinu.walks._low_orders import diagonal_orders, loop_importance
from mpinu.walks._operators import Sparse, Stored
from mpinu.walks._population import Population
from mpinu.walks._problem import Expansion, Problem
from mpinu.walks._replicas import FromEachIndex, FromNoise, Replicas
from mpinu.walks._routes import Independent
from mpinu.walks._samplers import EachStart, Sampler, SumOverStarts
from mpinu.walks._series import INVERSE, Function, logarithm
from mpinu.walks._targets import AT_START, BY_COLUMN

# The multiplications that an exact power of m may cost, and the highest such power. Replicas are dearer than walks.
_EXACT_POWERS = {Independent: (6e6, 2), Population: (6e7, 3)}
_FEW_INDICES = 32


def diagonal(problem: Problem, function: Function, indices: NDArray[np.int64] | None = None) -> Sampler:
    return _closed(problem, problem.expand(function), problem.all_indices() if indices is None else indices, False)


def trace(problem: Problem, function: Function) -> Sampler:
    return _closed(problem, problem.expand(function), problem.all_indices(), True)


def logdet(problem: Problem) -> Sampler:
    """Σ ln d + Tr ln(1 − m), with the phase brought into (−π, π]."""
    operator, indices = problem.operator, problem.all_indices()
    sampler = _closed(problem, Expansion(operator, logarithm()), indices, True)
    divisors = operator.divisors(indices)
    if np.iscomplexobj(divisors):
        phase = float(np.angle(divisors).sum())
    else:
        phase = math.pi * (np.count_nonzero(divisors < 0) % 2)
    sampler.exact = sampler.exact + np.log(np.abs(divisors)).sum() + 1j * phase
    sampler.is_real &= phase == 0
    sampler.finish = lambda value, error: (value.real + 1j * (math.pi - (math.pi - value.imag) % math.tau), error)
    return sampler


def _closed(problem: Problem, expansion: Expansion, indices: NDArray[np.int64], is_sum: bool) -> Sampler:
    operator, series = expansion.operator, expansion.series
    route, weights = problem.route(operator, series), Sparse(indices, expansion.column_factors(indices))
    exact, first_order, importance = np.zeros(problem.size), 0, np.ones(problem.size)
    if problem.estimator == "auto":
        exact, first_order = diagonal_orders(operator, series, *_EXACT_POWERS[type(route)])
        importance = loop_importance(operator)
    exact, importance = exact[indices] * weights.values, importance[indices]
    known = exact.sum() if is_sum else exact
    if expansion.ends_before(first_order) or not importance.any():
        sampler = Sampler(known)
    elif isinstance(route, Population):
        kind = FromEachIndex if len(indices) <= _FEW_INDICES else FromNoise
        sampler = kind(known, route, series, first_order, weights, is_sum)
    else:
        # Each visit to x scores the step m_xi that would close the loop, instead of waiting for the walk to take it.
        mode, shift = (BY_COLUMN, 1) if problem.estimator == "auto" else (AT_START, 0)
        options: Any = {"estimator": problem.estimator, "shift": shift, "first_order": first_order}
        walks = Walks(route, series, mode, is_complex=np.iscomplexobj(weights.values), **options)
        reach = np.abs(weights.values) * route.growth**shift
        if is_sum:
            sampler = SumOverStarts(known, walks, weights, importance * np.abs(weights.values), reach.sum())
        else:
            sampler = EachStart(known, walks, weights, reach * (importance > 0))
    return described(sampler, expansion, first_order, weights)


def determinant(problem: Problem) -> Sampler:
    route = problem.route(problem.operator, INVERSE)
    sampler = _by_pivots(problem, route) if isinstance(route, Independent) else _by_exponential(problem)
    is_real = problem.operator.is_real and not np.iscomplexobj(problem.operator.divisors(np.zeros(1, np.int64)))
    sampler.name, sampler.is_real = "determinant", is_real
    return sampler


def _by_exponential(problem: Problem) -> Sampler:
    logarithm = logdet(problem)
    if isinstance(logarithm, Replicas):
        return Exponential(logarithm)
    return Sampler(checked_exp(float(logarithm.exact.real)) * np.exp(1j * logarithm.exact.imag))


def _by_pivots(problem: Problem, route: Independent) -> Sampler:
    """det M = Π d_i (1 − r_i), where r_i sums the walks that leave i, stay below it and return.

    Each r_i has walks of its own, so the product of their means has no bias.
    """
    indices, operator = problem.all_indices(), route.operator
    exact, first_order, may_return = np.zeros(problem.size), 0, np.ones(problem.size)
    if isinstance(operator, Stored):
        exact, first_order = operator.m.diagonal(), 2
        may_return *= _steps_down(operator.m) & _steps_down(operator.transposed.m)
    walks = Walks(route, INVERSE, BY_COLUMN, shift=1, first_order=first_order, stay_below=True)
    sampler = EachStart(exact, walks, Sparse(indices, may_return), may_return * route.growth**2)
    divisors = operator.divisors(indices)

    def product(returns: NDArray[Any], errors: NDArray[Any]) -> tuple[Any, Any]:
        pivots = divisors * (1 - returns)
        modulus = checked_exp(np.log(np.abs(pivots)).sum())
        variance = np.expm1(min(np.log1p(np.abs(errors / (1 - returns)) ** 2).sum(), 200))
        return modulus * np.prod(pivots / np.abs(pivots)), modulus * np.sqrt(variance)

    sampler.finish, sampler.is_product = product, True
    return sampler


def _steps_down(m: Any) -> NDArray[np.bool_]:
    """Which rows have an element left of the diagonal. Without one in both its row and its column, r_i is m_ii."""
    from scipy import sparse

    return np.diff(sparse.tril(m, -1, format="csr").indptr) > 0
