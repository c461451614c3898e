"""Supports, checked against brute force."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pulsebook import support

quick = settings(max_examples=80, deadline=None, derandomize=True, database=None)
shapes = st.one_of(st.tuples(st.integers(1, 13)), st.tuples(st.integers(1, 4), st.integers(1, 5)))


def separated(points, shape, separation, periodic):
    def distance(a, b, length):
        return min(abs(a - b), length - abs(a - b)) if periodic else abs(a - b)

    return all(
        max(map(distance, p, q, shape)) >= separation for p, q in itertools.combinations(points, 2)
    )


def brute_force(shape, n_spikes, separation, periodic):
    choices = itertools.combinations(np.ndindex(*shape), n_spikes)
    return [points for points in choices if separated(points, shape, separation, periodic)]


def most_energy(values, n_spikes, separation, periodic):
    return max(
        sum(values[point] ** 2 for point in points)
        for count in range(n_spikes + 1)
        for points in brute_force(values.shape, count, separation, periodic)
    )


@quick
@given(shapes, st.integers(1, 4), st.integers(1, 6), st.booleans())
def test_count_and_enumeration_match_brute_force(shape, n_spikes, separation, periodic):
    expected = brute_force(shape, n_spikes, separation, periodic)
    listed = support.enumerate_supports(shape, n_spikes, separation, periodic=periodic)
    assert [tuple(map(tuple, points)) for points in listed] == expected
    assert support.count_supports(shape, n_spikes, separation, periodic=periodic) == len(expected)


def test_the_papers_count_pins_one_spike():
    assert support.count_supports(12, 3, 3) == math.comb(12 - 9 + 2, 2) * 12 // 3 == 40


def test_large_counts_in_two_dimensions_are_refused():
    with pytest.raises(ValueError, match="upper bound"):
        support.count_supports((64, 64), 7, 5)


@quick
@given(
    arrays(float, shapes, elements=st.integers(-9, 9), fill=st.nothing()),
    st.integers(1, 3),
    st.integers(1, 6),
    st.booleans(),
)
def test_best_support_matches_brute_force(values, n_spikes, separation, periodic):
    best = most_energy(values, n_spikes, separation, periodic)
    for exact in (True, False):
        found = support.best_support(values, n_spikes, separation, periodic=periodic, exact=exact)
        kept = np.sum(values[tuple(found.T)] ** 2)
        assert len(found) <= n_spikes
        assert separated(found.tolist(), values.shape, separation, periodic)
        if exact or values.ndim == 1:
            assert kept == best
        else:
            assert np.max(values**2) <= kept <= best


def test_wrap_around_is_exact_when_the_ends_compete():
    rng = np.random.default_rng(0)
    for _ in range(40):
        values = rng.random(14) * np.where(np.abs(np.arange(14) - 6.5) > 4, 3, 1)
        found = support.best_support(values, 3, 4)
        assert np.sum(values[found] ** 2) == pytest.approx(most_energy(values, 3, 4, True))


def test_greedy_can_lose_to_the_exact_option():
    values = np.zeros((5, 7))
    values[2, 1:4] = 4, 5, 4
    assert support.best_support(values, 2, 2).tolist() == [[2, 2]]
    assert support.best_support(values, 2, 2, exact=True).tolist() == [[2, 1], [2, 3]]


def test_linear_program_is_whole_on_a_line_and_fractional_on_a_circle():
    values = np.random.default_rng(0).standard_normal(60)
    weights = support.solve_linear_program(values, 4, 7, periodic=False)
    chosen = support.best_support(values, 4, 7, periodic=False)
    np.testing.assert_allclose(weights, np.isin(np.arange(60), chosen), atol=1e-8)

    values = np.sqrt([4, 0, 4, 0, 0, 4, 0, 4])
    assert support.solve_linear_program(values, 2, 4) @ values**2 == pytest.approx(6)


@pytest.mark.parametrize("count", [20, 200])
@pytest.mark.parametrize("periodic", [True, False])
def test_keep_separated_is_greedy_in_rank_order(count, periodic):
    points = np.random.default_rng(0).integers(0, 30, (count, 2))
    expected = []
    for row, point in enumerate(points):
        if separated([*points[expected], point], (30, 30), 5, periodic):
            expected.append(row)
    assert support.keep_separated(points, None, (30, 30), 5, periodic).tolist() == expected
    assert support.keep_separated(points, 3, (30, 30), 5, periodic).tolist() == expected[:3]
