"""An SEIR epidemic with hospital beds, solved with SciPy, whose future is known."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

POPULATION, DAYS, AHEAD = 5e6, 70, 28
LAST = pd.Timestamp("2021-03-14")
COLUMNS = ["cases", "deaths", "ward", "icu"]


def expected(r0, seeds, cut=0.0, wait=0):
    """The daily means, and the admissions. Contacts fall `wait` days after the last data.

    The generation time is that of the COVID-19 preset. The other delays and shares are not.
    """

    def slopes(_, y, contacts):
        s, e, i, reporting, bound, ward, critical, icu, early, late = y[:10]
        infection, onset = contacts * r0 / 2.5 * s * i / POPULATION, e / 2.7
        return [
            *(-infection, infection - onset, onset - i / 2.5, 0.4 * onset - reporting / 3),
            *(0.03 * onset - bound / 7, bound / 7 - ward / 9),
            *(0.005 * onset - critical / 9, critical / 9 - icu / 11),
            *(0.006 * onset - early / 8, (early - late) / 8),
            *(reporting / 3, late / 8, bound / 7),
        ]

    state, change = [POPULATION - 2 * seeds, seeds, seeds, *[0] * 10], DAYS + wait
    states = [np.array(state)[:, None]]
    for first, last, contacts in ((-20, change, 1), (change, DAYS + AHEAD, 1 - cut)):
        days = np.arange(first + 1, last + 1)
        run = solve_ivp(
            slopes, (first, last), states[-1][:, -1], t_eval=days, args=[contacts], rtol=1e-8
        )
        states.append(run.y)
    y = np.hstack(states)[:, 20:]
    cases, deaths, admissions = np.diff(y[10:])
    dates = pd.date_range(end=LAST + pd.Timedelta(days=AHEAD), periods=DAYS + AHEAD, name="date")
    columns = {"cases": cases, "deaths": deaths, "ward": y[5, 1:], "icu": y[7, 1:]}
    return pd.DataFrame(columns | {"admissions": admissions}, dates)


def reported(means, generator):
    """Counts with the noise of reporting: 10% on events and 2% on beds, beside Poisson's."""
    size = np.array([100, 100, 2500, 2500])
    means = means[COLUMNS]
    counts = generator.poisson(means * generator.gamma(size, size=means.shape) / size)
    return pd.DataFrame(counts, means.index, COLUMNS)
