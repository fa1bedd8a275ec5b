from itertools import islice

import numpy as np
import pytest

from mpinu.runs._queue import BlockQueue


@pytest.mark.parametrize("groups", [1, 2, 3, 7, 50])
def test_groups_of_any_speed_score_every_block_once(groups):
    chance = np.random.default_rng(groups)
    first, end = 5, 400
    queue, scored = BlockQueue(first, groups), []

    def play_round(end, limits):
        hands = [list(islice(queue.hand(group, end), limit)) for group, limit in enumerate(limits)]
        queue.advance(np.array([len(hand) for hand in hands]))
        scored.extend(block for hand in hands for block in hand)
        assert sorted([*scored, *queue.gaps]) == list(range(first, queue.frontier))
        assert queue.done == first + len(scored)

    while queue.done < end:
        play_round(end, chance.integers(1, 5, groups))
        if chance.random() < 0.3:  # as before a checkpoint
            play_round(min(queue.closing_end(), end), [None] * groups)
            assert not len(queue.gaps)
    assert sorted(scored) == list(range(first, end))


def test_a_slow_group_does_not_hold_the_others_back():
    queue = BlockQueue(0, 2)
    for _ in range(100):
        queue.advance(np.array([10, 1]))
        assert len(queue.gaps) <= 20
    assert queue.done == 1100
