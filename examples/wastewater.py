"""Writes the simulated data that wastewater.toml fits: python wastewater.py

Kermack plays no part: SciPy solves the equations at the values below, and the infections are
convolved with the exact distribution of each delay.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, stats

TRUTH = {
    "R0": 1.7,
    "seeded": 60,
    "found": 0.25,
    "admitted": 0.02,
    "to_admission": 11,
    "shed": 0.8,
    "k": 60,
    "scatter": 0.35,
}
WEEKDAYS = np.array([1.3, 1.15, 1.1, 1.05, 1.0, 0.75, 0.65])
POPULATION, DAYS, LIMIT, STEPS_A_DAY = 500_000, 126, 50, 50


def infections() -> np.ndarray:
    """New infections in each step. People are latent for 3 days, in 4 stages, and ill for 5."""

    def slopes(_: float, state: np.ndarray) -> list[float]:
        infected = TRUTH["R0"] / 5 * state[0] * state[5] / POPULATION
        leaving = state[1:5] * 4 / 3
        return [-infected, *-np.diff(leaving, prepend=infected), leaving[-1] - state[5] / 5]

    start = [POPULATION - TRUTH["seeded"], 0, 0, 0, 0, TRUTH["seeded"]]
    times = np.linspace(0, DAYS, DAYS * STEPS_A_DAY + 1)
    solution = integrate.solve_ivp(slopes, (0, DAYS), start, t_eval=times, rtol=1e-10, atol=1e-8)
    return -np.diff(solution.y[0])


def simulate(seed: int) -> pd.DataFrame:
    generator, new = np.random.default_rng(seed), infections()
    dates = pd.date_range("2025-01-06", periods=DAYS, name="date")
    ages = np.arange(1, DAYS + 1)[:, None] - (np.arange(len(new)) + 0.5) / STEPS_A_DAY

    def daily(delay: stats.rv_continuous) -> np.ndarray:
        return np.diff(delay.cdf(ages) @ new, prepend=0)

    def gamma(mean: float, sd: float) -> stats.rv_continuous:
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)

    cases = TRUTH["found"] * WEEKDAYS[dates.day_of_week] * daily(stats.lognorm(0.45, scale=6))
    admissions = TRUTH["admitted"] * daily(gamma(TRUTH["to_admission"], 5))
    copies = TRUTH["shed"] * daily(gamma(7, 5.5)) * generator.lognormal(0, TRUTH["scatter"], DAYS)
    measured = [f"{x:.1f}" if x > LIMIT else "0" for x in copies]
    columns = {
        "cases": generator.negative_binomial(TRUTH["k"], TRUTH["k"] / (TRUTH["k"] + cases)),
        "admissions": generator.poisson(admissions),
        # Samples are taken on Mondays and Thursdays, and 0 means that nothing was detected.
        "wastewater": np.where(dates.day_of_week.isin([0, 3]), measured, ""),
    }
    return pd.DataFrame(columns, dates)


if __name__ == "__main__":
    simulate(seed=0).to_csv(Path(__file__).with_suffix(".csv"), lineterminator="\n")
