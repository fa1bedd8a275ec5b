"""The loop that runs independent walks.

Several walks are in flight at once, one a lane, so that the processor overlaps their waits for memory.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpinu._compile import helper, inlined, kernel
from mpinu.walks._hops import STOPPED, Tables, hop
from mpinu.walks._random import load_state, next_uniform
from mpinu.walks._rows import Rows, load_row

LANES = 16
TOO_LONG = -1

# What a visit to x does with the walk's weight.
SHARED = 0  # score it times table[0, x]
BY_START = 1  # score it times table[start, x]
BY_COLUMN = 2  # score it times element x of row `start` of `columns`; `table` is scratch, a row of zeros a lane
LISTED = 3  # score it times table[0, k] if x is listed[k], which is sorted
AT_START = 4  # score it if x is the start
TALLY = 5  # add it to table[0, x]


class Targets(NamedTuple):
    """Where walks score.

    Where `factors` has rows, each walk tosses a coin. A visit to x then counts factors[x, coin, 0] times, and
    factors[x, coin, 1] times more if the walk stops there.
    """

    mode: int
    table: NDArray[Any]
    listed: NDArray[np.int64]
    columns: Rows
    factors: NDArray[np.float64]


@kernel
def run_walks(
    moves: Tables | Rows,
    targets: Targets,
    starts: NDArray[np.int64],
    scores: NDArray[Any],
    series: NDArray[Any],
    forced: int,
    longest: int,
    is_endless: bool,
    stay_below: bool,
    words: NDArray[np.uint64],
) -> int:
    """Run a walk from each start, and return the steps taken. `scores` comes in with the walks' first weights.

    The visit after k steps counts series[k] times; the last coefficient stands for all later ones. The first
    `forced` steps cannot stop. A walk ends after `longest` steps, which gives TOO_LONG if the series is endless.
    With `stay_below`, a walk ends on reaching its start or an index above it.
    """
    state = load_state(words)
    mode, table, listed, columns, factors = targets
    counters, numbers = np.zeros((6, LANES), np.uint64), np.zeros((2, LANES), scores.dtype)
    walks, sites, orders, origins, rows, coins = 0, 1, 2, 3, 4, 5
    weights, totals = 0, 1
    loaded = np.full(LANES, -1)
    one, tail, is_plain = np.uint64(1), np.uint64(len(series) - 1), len(factors) == 0
    busy = launched = steps = lane = 0
    while busy or launched < len(starts):
        # `lane` is free here: start the next walk in it, or else move the last busy lane into it.
        if launched < len(starts):
            start = starts[launched]
            counters[walks, lane], counters[orders, lane] = launched, 0
            counters[sites, lane] = counters[origins, lane] = start
            numbers[weights, lane], numbers[totals, lane] = scores[launched], 0
            counters[rows, lane] = start if mode == BY_START else lane if mode == BY_COLUMN else 0
            if mode == BY_COLUMN and loaded[lane] != start:
                _swap_column(columns, table, lane, loaded[lane], start)
                loaded[lane] = start
            if not is_plain:
                uniform, state = next_uniform(state)
                counters[coins, lane] = uniform < 0.5
            launched += 1
            busy += 1
            if busy < LANES and launched < len(starts):
                lane += 1
                continue
        else:
            for field in range(6):
                counters[field, lane] = counters[field, busy]
            for field in range(2):
                numbers[field, lane] = numbers[field, busy]
        now = np.uint64(lane)
        while True:
            now = np.uint64(0) if now + one >= np.uint64(busy) else now + one
            site, order, weight = counters[sites, now], counters[orders, now], numbers[weights, now]
            uniform, state = next_uniform(state)
            target, step = hop(moves, site, uniform, order < np.uint64(forced))
            term = weight * series[min(order, tail)]
            if not is_plain:
                coin = counters[coins, now]
                term *= factors[site, coin, 0] + (target == STOPPED) * factors[site, coin, 1]
            if mode <= BY_COLUMN:
                numbers[totals, now] += term * table[counters[rows, now], site]
            elif mode == TALLY:
                table[0, site] += term
            elif mode == AT_START:
                numbers[totals, now] += term * (site == counters[origins, now])
            else:
                place = _place_in(listed, np.int64(site))
                numbers[totals, now] += term * table[0, place] * (listed[place] == np.int64(site))
            if target == STOPPED or order == np.uint64(longest):
                break
            if stay_below and np.uint64(target) >= counters[origins, now]:
                break
            counters[sites, now], counters[orders, now], numbers[weights, now] = target, order + one, weight * step
        lane = np.int64(now)  # type: ignore[assignment]
        busy -= 1
        steps += np.int64(order) + 1  # type: ignore[assignment]
        if is_endless and order == np.uint64(longest):
            steps = TOO_LONG
            break
        scores[counters[walks, now]] = numbers[totals, now]
    for lane in range(LANES):
        _swap_column(columns, table, lane, loaded[lane], np.int64(-1))
    return steps


@inlined
def _place_in(listed: NDArray[np.int64], site: Any) -> int:
    """Where the site stands in the sorted list, if it is there."""
    low, length = 0, len(listed)
    while length > 1:
        half = length >> 1
        low += half * (listed[np.uint64(low + half)] <= site)
        length -= half
    return low


@helper
def _swap_column(columns: Rows, table: NDArray[Any], lane: int, old: int, new: Any) -> None:
    if old >= 0:
        first, last = load_row(columns, old)
        for element in range(first, last):
            table[lane, columns.columns[element]] = 0
    if new >= 0:
        first, last = load_row(columns, new)
        for element in range(first, last):
            table[lane, columns.columns[element]] += columns.values[element]
