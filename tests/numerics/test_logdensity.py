"""Derivatives and optima of log densities, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

from kermack.numerics import differences
from kermack.numerics.bfgs import maximise
from kermack.numerics.logdensity import LogDensity, fix_coordinates, laplace_factor


def density(function, gradient):
    return LogDensity(lambda x, _: function(x), lambda x: (function(x), gradient(x)))


@pytest.fixture(params=[1, 3, 9, 40])
def normal(request):
    """A random normal density, as its LogDensity, mean and precision."""
    size = request.param
    generator = np.random.default_rng(size)
    mean, root = generator.normal(size=(size, 1)), generator.normal(size=(size, size))
    precision = root @ root.T + np.eye(size)

    def function(points):
        return -0.5 * ((points - mean) * (precision @ (points - mean))).sum(axis=0)

    return density(function, lambda points: precision @ (mean - points)), mean[:, 0], precision


def test_the_laplace_approximation_of_a_normal_is_exact(normal):
    logdensity, mean, precision = normal
    factor = laplace_factor(logdensity, mean, np.ones(len(mean)), least=1e-4)
    assert factor @ factor.T == approx(np.linalg.inv(precision), abs=1e-6)


def test_a_held_coordinate_gives_the_conditional_mode(normal):
    logdensity, mean, precision = normal
    start = np.zeros(len(mean))
    exact = [0, *mean[1:] + np.linalg.solve(precision[1:, 1:], precision[1:, 0]) * mean[0]]
    for density, held in (logdensity, [0]), (fix_coordinates(logdensity, start, [0]), []):
        (optimum,) = maximise(density, start[:, None], held, 1e-10)
        assert optimum.converged
        assert optimum.point == approx(exact, abs=1e-4)


def test_bfgs_solves_rosenbrock_beside_a_start_that_fails():
    logdensity = density(
        lambda x: np.where(x[0] < 5, -optimize.rosen(x), -np.inf), lambda x: -optimize.rosen_der(x)
    )
    failed, found = maximise(logdensity, np.array([[-1.2, 9], [1, 0]]), [], 1e-12)
    assert (failed.start, failed.log_density, failed.converged) == (1, -np.inf, False)
    assert found.point == approx([1, 1], abs=1e-4)


def test_jacobians_by_differences():
    point, steps = np.array([0.3, -1.0]), np.array([1e-7, -1e-7])
    exact = np.diag(np.cos(point))
    ahead = np.sin(differences.forward_points(point, steps))
    assert differences.forward_differences(ahead, steps) == approx(exact, abs=1e-6)
    around = np.sin(differences.central_points(point))
    assert differences.central_differences(around) == approx(exact)
    partials = differences.partial_derivatives(lambda x: x[0] * x[1] ** 2, [point, point + 2])
    assert partials == approx(np.column_stack([(point + 2) ** 2, 2 * point * (point + 2)]))
