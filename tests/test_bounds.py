"""The bound calculator."""

import math

import pytest

import pulsebook as pb
from pulsebook import bounds

MODEL = pb.PulseModel(1024, n_spikes=8, pulse_size=11)


def test_values_worked_by_hand():
    assert bounds.theorem1(MODEL).measurements == 236
    assert bounds.corollary1(MODEL).measurements == 105
    assert bounds.corollary1(MODEL, exact_count=True).measurements == 117
    assert bounds.sparse(MODEL).measurements == math.ceil(88 * math.log(1024 / 88))
    expected = 4 * (math.log(2 * MODEL.n_supports) + 88 * math.log(24) + 1)
    assert bounds.structured(MODEL).measurements == math.ceil(expected)


def test_arguments_enter_as_printed():
    counts = math.log(math.comb(1024, 8) * math.comb(1024, 11))
    expected = 3 / 0.1 * (19 * math.log(10) + counts + 5)
    assert bounds.theorem1(MODEL, 0.1, 5, 3).measurements == math.ceil(expected)


@pytest.mark.parametrize("size", [88, 90, 1024, 10**9, 10**30])
@pytest.mark.parametrize("periodic", [True, False])
def test_log_space_agrees_with_the_integer_count(size, periodic):
    model = pb.PulseModel(size, 8, 11, periodic=periodic)
    term = bounds.corollary1(model, exact_count=True).terms["ln L_S, exact"]
    assert term == pytest.approx(math.log(model.n_supports), rel=1e-6)


def test_a_billion_spikes_are_not_counted_one_by_one():
    term = bounds.theorem1(pb.PulseModel(10**15, 10**9, 11)).terms["ln L_S = ln C(N, S)"]
    assert term == pytest.approx(1e9 * (1 + math.log(1e6)), rel=1e-5)


def test_tight_packing_falls_back_to_the_count_and_says_so():
    model = pb.PulseModel(88, 8, 11)
    bound = bounds.corollary1(model)
    assert bound.terms == bounds.corollary1(model, exact_count=True).terms
    assert "packed too tightly" in str(bound)


def test_tables_show_terms_constant_and_caveat():
    table = bounds.compare(MODEL, constant=2)
    for text in (str(table), table._repr_html_()):
        for part in ("Theorem 1", "K ln(N/K)", "c = 2", "M = 471", "not a guarantee"):
            assert part in text


def test_general_model_has_no_corollary():
    model = pb.PulseModel(1024, 8, 11, contiguous=False)
    assert bounds.theorem1(model).measurements == 236
    assert "Corollary" not in str(bounds.compare(model))
    with pytest.raises(ValueError, match="contiguous"):
        bounds.corollary1(model)


@pytest.mark.parametrize("bound", [bounds.theorem1, bounds.corollary1, bounds.structured])
@pytest.mark.parametrize(
    ("name", "value"),
    [("distortion", 0), ("distortion", 1), ("distortion", math.nan), ("t", 0), ("constant", -1)],
)
def test_bad_values_are_named(bound, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        bound(MODEL, **{name: value})
