import numpy as np
import pytest

from mpinu.stats._bins import Bins
from mpinu.stats._streams import stream


def filled_with(**columns):
    bins = Bins()
    for block, row in enumerate(zip(*columns.values(), strict=True)):
        bins.add(block, dict(zip(columns, row, strict=True)))
    return bins


def test_jackknife_of_a_mean_is_the_standard_error():
    values = np.random.default_rng(1).normal(size=(40, 2)) @ [1, 1j]
    mean, error = filled_with(x=values).jackknife(lambda means: means["x"])
    assert mean == pytest.approx(values.mean())
    assert error == pytest.approx(values.std(ddof=1) / np.sqrt(40))


def test_error_of_a_ratio_matches_its_closed_form_with_unequal_bins():
    generator = np.random.default_rng(2)
    weights = generator.normal(1, 0.3, size=(100, 4000))
    scores = generator.normal(5, 1, size=(100, 4000))
    _, error = filled_with(w=weights, ws=weights * scores).jackknife(lambda means: means["ws"] / means["w"])
    assert np.mean(error**2) == pytest.approx((1 + 0.3**2) / 100, rel=0.015)


def test_one_block_gives_no_error_bar():
    assert np.isnan(filled_with(x=[1.0]).jackknife(lambda means: means["x"])[1])


def test_each_part_of_the_key_selects_another_stream():
    keys = [(1, 0, "a", 0), (-1, 0, "a", 0), (1, 1, "a", 0), (1, 0, "b", 0), (1, 0, "a", 1), (0, 1, "a", 0)]
    assert len({stream(*key).random() for key in keys}) == len(keys)
    assert stream(*keys[0]).random() == stream(*keys[0]).random()
