"""The record that describes an inference method, and the choice of a method and its dynamics."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from importlib import import_module
from typing import Any

from kermack.engine.dynamics import Dynamics
from kermack.engine.population_scale import counts_people
from kermack.errors import KermackError, Place, suggest
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import Objective
from kermack.inference.registry import METHODS
from kermack.inference.settings import FitSettings, LikelihoodSettings
from kermack.model.space import ParameterSpace

DETERMINISTIC, STOCHASTIC = ("ode", "difference"), ("binomial", "gillespie")
# Keys of [fit] that only some methods read. A diagnostic of the same name counts the work done.
_AMOUNTS = ("starts", "chains", "particles", "iterations", "simulations")
_OPTIONAL = (*_AMOUNTS, "draws", "runs", "tolerance", "distance", "summaries")


@dataclass(frozen=True)
class Method:
    """An inference method: its function, and all that the rest of Kermack knows about it.

    The fields are explained in docs/extending.md.
    """

    function: Callable[..., Estimate]
    _: KW_ONLY
    caption: str
    dynamics: tuple[str, ...]
    reads: tuple[str, ...]
    defaults: Mapping[str, Any] = field(default_factory=dict)
    maximises: bool = False
    uses_filter: bool = False
    exact_counts: bool = False
    iterations_caption: str = "Each line is one search, from its own start."
    profile_objective: Callable[[Problem, Dynamics, int | None], Objective] | None = None
    used: Callable[[FitSettings, Estimate], dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        predictors = {*DETERMINISTIC, *STOCHASTIC, "stochastic-mean"}
        if not self.dynamics or not set(self.dynamics) <= predictors:
            raise ValueError(f"A method's dynamics must be among {sorted(predictors)}.")
        if unknown := {*self.reads, *self.defaults} - FitSettings.model_fields.keys():
            raise ValueError(f"{sorted(unknown)} are not keys of [fit].")

    def with_defaults(self, settings: FitSettings) -> FitSettings:
        """The settings, with this method's defaults for the keys that were not given."""
        given = settings.model_dump(exclude_unset=True, exclude_none=True)
        unset = {key: value for key, value in self.defaults.items() if key not in given}
        return settings.model_copy(update=unset)


def method_named(name: str) -> Method:
    """The record of a registered method, whose module is imported on first use."""
    module, _, record = METHODS[name].rpartition(".")
    method: Method = getattr(import_module(f"{__package__}.{module}"), record)
    return method


def _first(suits: Callable[[Method], bool]) -> str:
    return next(name for name in METHODS if suits(method_named(name)))


def _counterpart(method: Method, predictor: str) -> str:
    """The first method that runs `predictor` and, like `method`, samples or maximises."""
    return _first(lambda other: predictor in other.dynamics and other.maximises == method.maximises)


def _select_method(settings: FitSettings) -> str:
    """The method that was asked for or, where none was, the first that suits the settings."""
    asked, predictor = "method" in settings.model_fields_set, settings.predictor
    has_loss = settings.loss != "likelihood"

    def suits(method: Method) -> bool:
        return "loss" in method.reads if has_loss else predictor in method.dynamics

    if not asked:
        return _first(suits)
    if (has_loss or predictor == "stochastic-mean") and not suits(method_named(settings.method)):
        setting = f'loss = "{settings.loss}"' if has_loss else f'predictor = "{predictor}"'
        raise KermackError(
            f"the method {settings.method} needs a likelihood, which {setting} is not.",
            f"Use the method {_first(suits)}, or remove that setting.",
        )
    return settings.method


def resolve_settings(problem: Problem, settings: FitSettings) -> FitSettings:
    """The settings with their method and predictor chosen. It is an error if they do not suit."""
    name, space = _select_method(settings), problem.space
    method, predictor = method_named(name), str(settings.predictor)
    # A filter integrates over the random walks, which leaves a search only the priors.
    if not (space.priors if method.maximises and method.uses_filter else space.size):
        raise KermackError(
            "there is nothing to estimate: no parameter has a prior.",
            'Give one a prior under [parameters], such as "lognormal(median=0.3, sigma=0.5)". '
            "For the latent states at fixed parameters, use kermack likelihood.",
            next((parameter.place for parameter in problem.model.parameters.values()), None),
        )
    _check_incomplete(problem, name, settings.loss)
    if space.pools and method.maximises and (method.uses_filter or method.exact_counts):
        raise KermackError(
            f"the method {name} leaves the priors out, so it cannot pool "
            f"'{next(iter(space.joint.conditional))}'.",
            "Use the method pmcmc or mcmc, or give that prior numbers for its arguments.",
        )
    for label in settings.profile:
        _check_profile(space, label, method.uses_filter or predictor in STOCHASTIC)
    if "predictor" not in settings.model_fields_set:
        predictor = _default_predictor(problem, method.dynamics)
    if method.uses_filter and predictor not in STOCHASTIC and not space.walks:
        why = f'predictor = "{predictor}"' if _counts_people(problem) else "a population in shares"
        raise KermackError(
            f"the method {name} infers chance events (demographic stochasticity), and with {why} "
            "and no time-varying parameter there are none.",
            f"Use the method {_counterpart(method, predictor)}, which is exact for such a model.",
        )
    if predictor not in method.dynamics:
        raise KermackError(
            f"the method {name} runs {' or '.join(method.dynamics)} dynamics, "
            f'not predictor = "{predictor}".',
            f"Use the method {_counterpart(method, predictor)}, or "
            f'predictor = "{method.dynamics[0]}".',
        )
    other = f"the method {_counterpart(method, 'ode')}"
    _require_counts(problem, predictor, 'predictor = "ode"' if "ode" in method.dynamics else other)
    return settings.model_copy(update={"method": name, "predictor": predictor})


def _check_profile(space: ParameterSpace, label: str, by_filter: bool) -> None:
    if label not in space.priors:
        cause = f"'{label}' has no prior, so it cannot be profiled."
        raise KermackError(cause, suggest(label, space.priors))
    if space.pools and by_filter:
        raise KermackError(
            "a filter's profile leaves out priors that name other parameters.",
            'Remove profile, or use predictor = "ode" with the method mcmc.',
        )
    if (prior := space.joint.conditional.get(label)) and prior.has_moving_bounds:
        raise KermackError(
            f"the bounds of '{label}' are estimated, so it cannot be held at one value.",
            "Profile another parameter, or fix its bounds.",
        )


def _check_incomplete(problem: Problem, name: str, loss: str) -> None:
    """Refuses what has no way to give an incomplete row less weight than a final one."""
    late = [column for column, stream in problem.streams.items() if stream.incomplete]
    if late and method_named(name).exact_counts:
        cause, remedy = f"the method {name} takes counts as exact", "Use the method if2 or pmcmc"
    elif late and loss != "likelihood":
        cause, remedy = f'loss = "{loss}" trusts all rows alike', "Remove loss from [fit]"
    else:
        return
    raise KermackError(
        f"{cause}, and the last rows of '{late[0]}' are still incomplete.",
        f"{remedy}, or end the data before those rows with until.",
        Place(problem.counts.name),
    )


def maximising_settings(problem: Problem, settings: FitSettings) -> FitSettings:
    """The resolved settings, with a method that finds the maximum likelihood, as AIC needs."""
    settings, walks = resolve_settings(problem, settings), problem.space.walks
    # A filter integrates over a walk, whose knots a plain search would count as free parameters.
    filters = bool(walks) or settings.predictor in STOCHASTIC
    if method_named(settings.method).maximises and not walks:
        return settings
    name = _first(lambda method: method.maximises and method.uses_filter == filters)
    return settings.model_copy(update={"method": name})


def filter_settings(problem: Problem, fit: FitSettings, own: LikelihoodSettings) -> FitSettings:
    """[fit], with the dynamics that [likelihood] gives in place of its own."""
    inherits = "predictor" in fit.model_fields_set and fit.predictor != "stochastic-mean"
    usual = fit.predictor if inherits else _default_predictor(problem, STOCHASTIC + DETERMINISTIC)
    _require_counts(problem, predictor := own.predictor or usual, 'predictor = "ode"')
    given = own.model_dump(include={"dt", "probability"}, exclude_none=True)
    return fit.model_copy(update=given | {"predictor": predictor})


def _counts_people(problem: Problem) -> bool:
    return counts_people(problem.space, if_unclear=True)


def _default_predictor(problem: Problem, allowed: tuple[str, ...]) -> str:
    return next((x for x in allowed if x not in STOCHASTIC or _counts_people(problem)), allowed[0])


def _require_counts(problem: Problem, predictor: str, alternative: str) -> None:
    if predictor in STOCHASTIC and not _counts_people(problem):
        raise KermackError(
            f'predictor = "{predictor}" moves whole people, and this population is in shares.',
            f"Give the population and [initial] as counts, or use {alternative}.",
        )


def used_settings(settings: FitSettings, estimate: Estimate) -> dict[str, Any]:
    """The settings as summary.json records them, with None for those that were not read.

    Amounts of work are those that were done. They come from the estimate, so a saved fit has them.
    """
    method = method_named(settings.method)
    used = method.with_defaults(settings).model_dump() | unread_steps(estimate.dynamics)
    used |= {key: estimate.diagnostics.get(key, used[key]) for key in _AMOUNTS}
    used["draws"] = estimate.pooled.shape[1]
    used |= {key: None for key in _OPTIONAL if key not in method.reads}
    if settings.predictor != "stochastic-mean":
        used["runs"] = None
    return used | (method.used(settings, estimate) if method.used else {})


def unread_steps(dynamics: Dynamics) -> dict[str, None]:
    """None for the settings of a fixed step, if the dynamics have none."""
    return {} if dynamics.has_fixed_steps else dict.fromkeys(("dt", "probability"))
