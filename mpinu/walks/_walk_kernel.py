"""The loop that runs independent walks.

Several walks are in flight at once, one a lane, so that the processor overlaps their waits for memory.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpinu._compile import helper, kernel
from mpinu.walks._hops import STOPPED, Tables, hop
from mpinu.walks._random import load_state, next_uniform
from mpinu.walks._rows import Rows, load_row

LANES = 8
TOO_LONG = -1

# What a visit to x does with the walk's weight.
SHARED = 0  # score it times targets[0, x]
BY_START = 1  # score it times targets[start, x]
BY_COLUMN = 2  # score it times element x of row `start` of `columns`; `targets` is scratch, a row of zeros a lane
TALLY = 3  # add it to targets[0, x]


@kernel
def run_walks(
    moves: Tables | Rows,
    starts: NDArray[np.int64],
    scores: NDArray[Any],
    series: NDArray[Any],
    longest: int,
    forced: int,
    stay_below: bool,
    mode: int,
    targets: NDArray[Any],
    columns: Rows,
    factors: NDArray[np.float64],
    words: NDArray[np.uint64],
) -> int:
    """Run a walk from each start, and return the steps taken. `scores` comes in with the walks' first weights.

    The visit after k steps counts series[k] times; the last coefficient stands for all later ones. The first
    `forced` steps cannot stop. A walk ends after `longest` steps: as planned if all were forced, and otherwise with
    the result TOO_LONG. With `stay_below`, a walk ends on reaching its start or an index above it.
    Where `factors` has rows, a visit to x counts factors[x, 0] times,
    and the last one factors[x, 1] times more.
    """
    state = load_state(words)
    walks, rows = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    sites, orders = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    weights, totals = np.empty(LANES, scores.dtype), np.empty(LANES, scores.dtype)
    loaded = np.empty(LANES, np.int64)
    for lane in range(LANES):
        rows[lane], loaded[lane] = lane * (mode == BY_COLUMN), -1
    tail, is_plain = np.uint64(len(series) - 1), len(factors) == 0
    busy = launched = steps = lane = 0
    while busy or launched < len(starts):
        # `lane` is free here: start the next walk in it, or else move the last busy lane into it.
        if launched < len(starts):
            start = starts[launched]
            walks[lane], sites[lane], orders[lane] = launched, start, 0
            weights[lane], totals[lane] = scores[launched], 0
            if mode == BY_START:
                rows[lane] = start
            elif mode == BY_COLUMN and loaded[lane] != start:
                _swap_column(columns, targets, lane, loaded[lane], start)
                loaded[lane] = start
            launched += 1
            busy += 1
            if busy < LANES and launched < len(starts):
                lane += 1
                continue
        else:
            walks[lane], sites[lane], orders[lane], rows[lane] = walks[busy], sites[busy], orders[busy], rows[busy]
            weights[lane], totals[lane] = weights[busy], totals[busy]
        current = np.uint64(lane)
        while True:
            current = np.uint64(0) if current + np.uint64(1) >= np.uint64(busy) else current + np.uint64(1)
            site, order, weight = sites[current], orders[current], weights[current]
            term = weight * series[min(order, tail)]
            visit = term if is_plain else term * factors[site, 0]
            if mode == TALLY:
                targets[0, site] += visit
            else:
                totals[current] += visit * targets[rows[current], site]
            uniform, state = next_uniform(state)
            target, step = hop(moves, site, uniform, order < np.uint64(forced))
            if target == STOPPED or order == np.uint64(longest) or (stay_below and target >= starts[walks[current]]):
                break
            sites[current], orders[current], weights[current] = target, order + np.uint64(1), weight * step
        lane = np.int64(current)
        busy -= 1
        steps += np.int64(order) + 1
        if order == np.uint64(longest) and forced != longest:
            steps = TOO_LONG
            break
        if not is_plain and target == STOPPED:
            if mode == TALLY:
                targets[0, site] += term * factors[site, 1]
            else:
                totals[current] += term * factors[site, 1] * targets[rows[current], site]
        scores[walks[current]] = totals[current]
    for lane in range(LANES):
        _swap_column(columns, targets, lane, loaded[lane], np.int64(-1))
    return steps


@helper
def _swap_column(columns: Rows, targets: NDArray[Any], lane: int, old: int, new: int) -> None:
    if old >= 0:
        first, last = load_row(columns, old)
        for element in range(first, last):
            targets[lane, columns.columns[element]] = 0
    if new >= 0:
        first, last = load_row(columns, new)
        for element in range(first, last):
            targets[lane, columns.columns[element]] += columns.values[element]
