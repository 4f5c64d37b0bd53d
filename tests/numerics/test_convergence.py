"""R-hat and the effective sample sizes, against ArviZ."""

import warnings

import numpy as np
from pytest import approx
from scipy import signal

from kermack.numerics.convergence import ChainDiagnostics

NOISE = np.random.default_rng(0).standard_normal((4, 1000))


def test_r_hat_and_effective_sizes_are_those_of_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    slow, apart = signal.lfilter([1], [1, -0.8], NOISE), np.arange(4)[:, None]
    repeated = np.repeat(NOISE[:, :500], 2, axis=1)
    draws = [NOISE, slow, np.exp(slow), slow + 0.2 * apart, NOISE * (1 + apart), repeated]
    found = ChainDiagnostics.of({str(i): x.ravel() for i, x in enumerate(draws)}, 4)
    assert found.r_hat == approx([arviz.rhat(x) for x in draws], rel=1e-6)
    assert found.bulk_size == approx([arviz.ess(x) for x in draws], rel=0.03)
    assert found.tail_size == approx([arviz.ess(x, method="tail") for x in draws], rel=0.05)


def test_each_criterion_alone_denies_convergence():
    def converged(r_hat, bulk, tail):
        return ChainDiagnostics(["x"], *np.array([[r_hat], [bulk], [tail]])).summary()["converged"]

    assert converged(1.009, 400, 400)
    assert not any(converged(*x) for x in [(1.01, 900, 900), (1, 399, 900), (1, 900, 399)])
