"""What the page is given for its controls, and the charts of several variables."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack
from kermack.report.explorer import Alternative, CapacitySlider, Explorer


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 9999), st.integers(-5, 3), st.booleans())
def test_a_peak_in_steps_is_over_a_capacity_exactly_when_the_peak_is(digits, power, whole):
    limit = float(f"{digits}e{power}")
    peaks = limit * np.random.default_rng(digits).lognormal(0, 1, 200)
    peaks = np.append(peaks.round() if whole else peaks, limit)
    slider = CapacitySlider.around("Beds", limit, peaks)
    only = Alternative("", {}, [], [peaks])
    content = Explorer("", [], [slider], [only], {(): only}, {}).content()
    steps = np.array(content["alternatives"][0]["peaks"][0])
    for capacity in (limit, limit + slider.step, slider.most):
        capacity = float(f"{capacity:.12g}")
        assert np.array_equal(steps > round(capacity / slider.step), peaks > capacity)


def test_several_variables_are_plotted_without_a_warning():
    simulation = kermack.load("sir").simulate(days=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert len(simulation.plot("S", "I").to_dict()["vconcat"]) == 2
