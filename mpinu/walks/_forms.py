"""Samplers for a function of M between vectors: entries, bilinear forms, rows and solutions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpinu.stats._streams import stream
from mpinu.walks._computed import LARGEST_TO_STORE, Computed
from mpinu.walks._convergence import reaching_vector
from mpinu.walks._independent import Walks
from mpinu.walks._low_orders import Ends, advance_ends, advance_row
from mpinu.walks._operators import Operator, Sparse
from mpinu.walks._population import Population
from mpinu.walks._problem import Expansion, Problem
from mpinu.walks._replicas import FromVector
from mpinu.walks._rounding import rounding_error
from mpinu.walks._routes import Independent, Route, weighted_by
from mpinu.walks._samplers import EachStart, Sampler, SumOverStarts, Visits
from mpinu.walks._series import Function, coefficients, term_count
from mpinu.walks._targets import SHARED, TALLY

_PILOT_WALKS, _ENOUGH_SCORES = 512, 16
_WIDENINGS = (2, 4, 8)  # steps from each end
_LARGEST_TO_GUIDE_FIRST = 2**14  # rows


def described(sampler: Sampler, expansion: Expansion, exact_orders: int, *vectors: Sparse) -> Sampler:
    """Name the quantity by its vectors, and say whether it is real, and which part of it is not left to walks."""
    sampler.name = f"{[vector.indices[:8].tolist() for vector in vectors]} {coefficients(expansion.series, 3) != 0}"
    if loss := rounding_error(expansion.operator, expansion.series):
        norms = [np.linalg.norm(vector.values, 2 if sampler.exact.ndim else 1) for vector in vectors]
        sampler.rounding = loss * float(np.prod(norms))
    arrays = coefficients(expansion.series, 1), sampler.exact, *(vector.values for vector in vectors)
    sampler.is_real = expansion.operator.is_real and not any(np.any(np.imag(array)) for array in arrays)
    sampler.is_real &= not np.iscomplexobj(arrays[0])
    if sampler.method == "exact":
        sampler.notes.append("The series ends within its first orders, which are summed exactly: no walk is needed.")
    elif exact_orders > 1:
        sampler.notes.append(f"The orders up to m^{exact_orders - 1} are summed exactly, and walks estimate the rest.")
    return sampler


def bilinear(problem: Problem, left: Sparse, right: Sparse, function: Function) -> Sampler:
    is_local = max(len(left.indices), len(right.indices)) <= 1024
    expansion = problem.expand(function, is_local)
    operator, series = expansion.operator, expansion.series
    route = problem.route(operator, series)
    right = right.times(expansion.column_factors(right.indices))
    ends = Ends(0.0, left, right, 0)
    if problem.estimator == "auto":
        ends = advance_ends(operator, series, ends)
    sampler = _between(route, expansion, ends, problem.estimator)
    if isinstance(route, Independent) and route.is_automatic and problem.estimator == "auto" and not term_count(series):
        # In a large matrix, widening both ends costs far less than guiding, which takes products with all of it.
        widenings = list(_WIDENINGS) if operator.size > _LARGEST_TO_GUIDE_FIRST else []
        while _scores_rarely(sampler):
            if not widenings:
                sampler = _guided(problem, expansion, ends) or sampler
                break
            ends = advance_ends(operator, series, ends, widenings.pop(0), at_any_cost=True)
            sampler = _between(route, expansion, ends, "auto")
    return described(sampler, expansion, ends.shift, left, right)


def _between(route: Route, expansion: Expansion, ends: Ends, estimator: str) -> Sampler:
    exact, left, right, shift = ends
    importance = np.abs(left.values) * route.scale_at(left.indices)
    if expansion.ends_before(shift) or not (importance.any() and len(right.indices)):
        return Sampler(exact)
    if isinstance(route, Population):
        return FromVector(exact, route, expansion.series, shift, left, right.dense(route.operator.size), False)
    is_complex = np.iscomplexobj(left.values) or np.iscomplexobj(right.values)
    walks = Walks(route, expansion.series, SHARED, right, is_complex=is_complex, estimator=estimator, shift=shift)
    return SumOverStarts(exact, walks, left, importance, importance.sum() * _largest(route, right))


def _largest(route: Independent, target: Sparse) -> float:
    return float(np.max(np.abs(target.values) / np.maximum(route.scale_at(target.indices), 1e-280)))


def _scores_rarely(sampler: Sampler) -> bool:
    pilot = sampler.draw(stream(0, 0, "pilot"), _PILOT_WALKS)
    return bool(pilot.draws and pilot.events**2 <= _ENOUGH_SCORES * pilot.squares)


def _guided(problem: Problem, expansion: Expansion, ends: Ends) -> Sampler | None:
    """Walks that are drawn toward a target which they would seldom find by chance."""
    operator = expansion.operator if expansion.operator.has_columns else problem.operator
    if isinstance(operator, Computed) and operator.size * operator.degree > LARGEST_TO_STORE:
        return None
    stored = operator.stored
    starts, goal = (np.abs(vector.dense(stored.size)) for vector in (ends.left, ends.right))
    scale = problem.route(stored, expansion.series).scale_at(np.arange(stored.size))
    if (importance := reaching_vector(stored.moduli, goal / goal.max(), starts, scale)) is None:
        return None
    route = weighted_by(stored, importance)
    route.notes.append("Few walks would reach the target by chance, so steps are weighted by (1 − |m|)⁻¹ |target|.")
    return _between(route, expansion, ends, "auto")


def row(problem: Problem, left: Sparse, function: Function) -> Sampler:
    expansion = problem.expand(function)
    return _visits(problem, expansion, expansion.operator, left, expansion.column_factors(problem.all_indices()))


def _visits(problem: Problem, expansion: Expansion, operator: Operator, left: Sparse, factors: NDArray[Any]) -> Sampler:
    route, series, given = problem.route(operator, expansion.series), expansion.series, (left, Sparse.of(factors))
    exact, shift = np.zeros(problem.size), 0
    if problem.estimator == "auto":
        exact, left, shift = advance_row(operator, series, left)
    if expansion.ends_before(shift) or not len(left.indices):
        sampler = Sampler(exact * factors)
    elif isinstance(route, Population):
        sampler = FromVector(exact * factors, route, series, shift, left, factors, True)
    else:
        options: Any = {"is_complex": np.iscomplexobj(left.values), "estimator": problem.estimator, "shift": shift}
        sampler = Visits(exact * factors, Walks(route, series, TALLY, **options), left, factors)
    return described(sampler, expansion, shift, *given)


def product(problem: Problem, right: Sparse, indices: NDArray[np.int64] | None, function: Function) -> Sampler:
    """Elements of f(M) · right, by walks from each of them, or backward from a sparse `right`."""
    expansion = problem.expand(function)
    operator, series = expansion.operator, expansion.series
    route = problem.route(operator, series)
    right = right.times(expansion.column_factors(right.indices))
    is_source = indices is None and 8 * len(right.indices) <= problem.size and not problem.has_own_transitions
    if is_source or isinstance(route, Population):
        sampler = _visits(problem, expansion, operator.transposed, right, np.ones(problem.size))
        if indices is not None:
            sampler.finish = lambda value, error: (value[indices], error[indices])
        return sampler
    indices = problem.all_indices() if indices is None else indices
    exact, target, shift = np.zeros(problem.size), right, 0
    if problem.estimator == "auto":
        exact, target, shift = advance_row(operator.transposed, series, right)
    if expansion.ends_before(shift) or not len(target.indices):
        return described(Sampler(exact[indices]), expansion, shift, right)
    is_complex = np.iscomplexobj(target.values)
    walks = Walks(route, series, SHARED, target, is_complex=is_complex, estimator=problem.estimator, shift=shift)
    reach = route.scale_at(indices) * _largest(route, target)
    sampler = EachStart(exact[indices], walks, Sparse(indices, np.ones(len(indices))), reach)
    return described(sampler, expansion, shift, right)
