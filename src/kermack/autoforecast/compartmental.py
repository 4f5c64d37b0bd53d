"""The ensemble's compartmental component: the generated study, fitted and carried forward."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.autoforecast.diseases import Disease
from kermack.autoforecast.history import History
from kermack.autoforecast.laplace import LaplaceApproximation, laplace_approximation
from kermack.autoforecast.model_builder import STEP, GeneratedStudy, generate_study
from kermack.engine.dynamics import Dynamics
from kermack.engine.paths import Paths, recorded_names
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError
from kermack.forecast.origin import extend_draws, whole_people
from kermack.forecast.projection import check_draws
from kermack.model.formulas.expressions import name
from kermack.model.language.document import Document
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline
from kermack.specification import Specification

_FITTED = Dynamics("difference", STEP, "linear")
STOCHASTIC = Dynamics("binomial", STEP, "linear")


@dataclass(frozen=True)
class CompartmentalFit:
    """The fitted compartmental component, with its paths.

    Times count from the start of the study. `points` are draws in `space`.
    """

    study: GeneratedStudy
    specification: Specification
    space: ParameterSpace
    posterior: LaplaceApproximation
    points: np.ndarray
    paths: Paths

    def expected(self, role: str) -> np.ndarray:
        """Draws for each day from the first on, without weekdays or the noise of reporting."""
        return self.paths.columns[self.study.means[role]][1:]


def fit_compartmental(
    history: History,
    disease: Disease,
    values: Mapping[str, Any],
    ahead: int,
    draws: int,
    generator: np.random.Generator,
    held_days: int | None = None,
) -> CompartmentalFit:
    """Generates a study for the history, fits it, and simulates `ahead` days beyond it.

    `values` replace parameters of the study, as `--set` does. With `held_days`, the infection rate
    is constant over so many of the last days, and stays so.
    """
    generated = generate_study(history, disease)
    specification = Specification.of(Document("study.toml", generated.content)).with_values(values)
    model, days = specification.model, generated.days
    timeline = Timeline(specification.schema.start)
    space = ParameterSpace(model, timeline, days)
    check_draws(draws, days + ahead + 1, len(model.variables), "use --draws {}")
    held_from = np.inf if held_days is None else days - held_days
    posterior = laplace_approximation(
        space, _FITTED, history, generated.means, lambda x: _held(space, space.inputs(x), held_from)
    )
    points = space.from_normal(posterior.draws(generator, draws))

    longer, inputs = extend_draws(space, points, days + ahead, generator)
    inputs = _held(longer, inputs, held_from)
    outputs = tuple(map(name, recorded_names(model)))
    times = np.arange(days + ahead + 1.0)
    past = Simulator(longer, _FITTED, Recording(times[: days + 1], outputs)).run(inputs)
    state = whole_people(past.values[-1, : len(model.compartments)], generator)
    later = Simulator(longer, STOCHASTIC, Recording(times[days + 1 :], outputs), resume_at=days)
    future = later.run(np.vstack([inputs, state]), seed=int(generator.integers(2**53)))
    # The tails of a normal approximation can hold impossible draws, such as more ill than people.
    valid = np.flatnonzero(~(past.failed | future.failed))
    if len(valid) < draws / 2:
        raise KermackError(
            "the model cannot follow these counts.", "Check the population and the disease."
        )
    kept = np.resize(valid, draws)
    recorded = np.concatenate([past.values, future.values])
    paths = Paths(
        longer, inputs[:, kept], times, recorded if len(valid) == draws else recorded[:, :, kept]
    )
    return CompartmentalFit(generated, specification, space, posterior, points[:, kept], paths)


def infection_rate_rows(space: ParameterSpace) -> np.ndarray:
    """The rows of the inputs that hold the infection rate, one for each of its knots."""
    curve = space.curves["beta"]
    return curve.row + np.arange(len(curve.times))


def _held(space: ParameterSpace, inputs: np.ndarray, time: float) -> np.ndarray:
    """The inputs, with the infection rate constant from the last knot up to `time`."""
    knot = max(int(np.searchsorted(space.curves["beta"].times, time, "right")) - 1, 0)
    rows = infection_rate_rows(space)[knot:]
    inputs[rows] = inputs[rows[0]]
    return inputs
