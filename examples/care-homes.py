"""Simulates care-homes.csv: 60 small outbreaks whose rates of infection come from one lognormal."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint

TYPICAL, SPREAD, GAMMA, DAYS = 0.6, 0.25, 0.25, 21


def simulated(homes: int = 60, seed: int = 1) -> tuple[pd.DataFrame, np.ndarray]:
    """Each home's residents and daily cases, and the true rates of infection."""
    generator = np.random.default_rng(seed)
    betas, tables = generator.lognormal(np.log(TYPICAL), SPREAD, homes), []
    for number, beta in enumerate(betas, 1):
        residents = int(generator.integers(20, 120))

        def change(state, _, beta=beta, residents=residents):
            infection = beta * state[0] * state[1] / residents
            return -infection, infection - GAMMA * state[1]

        susceptible = odeint(change, [residents - 1, 1], np.arange(DAYS + 1))[:, 0]
        rows = {"day": np.arange(1, DAYS + 1), "cases": generator.poisson(-np.diff(susceptible))}
        tables.append(pd.DataFrame({"home": f"H{number:02}", "residents": residents} | rows))
    return pd.concat(tables, ignore_index=True), betas


if __name__ == "__main__":
    simulated()[0].to_csv(Path(__file__).with_suffix(".csv"), index=False)
