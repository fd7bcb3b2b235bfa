import pytest

from scripts.output import Output
from scripts.paper import gaussian, linear, spacecraft


def test_closed_form_is_within_the_error_of_the_grid_and_the_sampler(tmp_path):
    assert [claim.holds for claim in gaussian.gps(Output(tmp_path))] == [True, True]


def test_simulation_confirms_the_corrected_mean_and_not_the_printed_one():
    assert [claim.holds for claim in linear.moments()] == [True, False, True]


def test_ballistic_recursion_matches_forty_digits():
    assert float(next(spacecraft.recursion()).measured) < 1e-6


def test_sensor_noise_moves_si_as_in_the_first_test_case(tmp_path):
    *drawn, on_reference = spacecraft.sensor_noise(Output(tmp_path))
    assert [claim.holds for claim in drawn] == [True] * 5
    assert on_reference.measured.startswith("mean 1.00 at first")
    assert float(on_reference.measured.split()[5]) == pytest.approx(0.57, abs=0.03)
