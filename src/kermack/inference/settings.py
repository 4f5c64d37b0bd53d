"""The [fit] and [likelihood] sections of a study."""

from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from kermack.engine.ensemble.settings import Seed, Settings, StepLength
from kermack.inference.registry import METHODS

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]

MOST_PARTICLES = 10_000_000


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _falling(tolerances: tuple[float, ...]) -> tuple[float, ...]:
    if any(later >= earlier for earlier, later in pairwise(tolerances)):
        raise ValueError("Each tolerance should be lower than the one before")
    return tolerances


Names = Annotated[tuple[str, ...], BeforeValidator(_several)]
Tolerances = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_several), AfterValidator(_falling)
]
Summary = Literal["series", "cumulative", "total", "peak", "peak-time", "last"]
Summaries = Annotated[tuple[Summary, ...], BeforeValidator(_several), Field(min_length=1)]
Probability = Literal["exponential", "linear"]


class FitSettings(Settings):
    """The [fit] section. Each method's record says which of these keys it reads."""

    method: MethodName = next(iter(METHODS))
    loss: Literal["likelihood", "rmsle", "relative-gaussian"] = "likelihood"
    predictor: Literal["ode", "difference", "stochastic-mean", "binomial", "gillespie"] = "ode"
    dt: StepLength = 1.0
    probability: Probability = "exponential"
    runs: int = Field(1000, gt=0, le=1_000_000)
    starts: int = Field(32, gt=0, le=1_000_000)
    chains: int = Field(8, ge=2, le=1024)
    draws: int = Field(2000, ge=100, le=1_000_000)
    effort: float = Field(1, gt=0, le=1000)
    seed: Seed = 0
    particles: int | None = Field(None, ge=10, le=100_000)
    iterations: int | None = Field(None, ge=4, le=100_000)
    profile: Names = ()

    # Approximate Bayesian computation.
    tolerance: Tolerances = ()
    simulations: int | None = Field(None, ge=100, le=10**12)
    distance: Literal["root", "log", "euclidean", "manhattan"] = "root"
    summaries: Summaries = ("series",)

    # Several outbreaks.
    by: str | None = None
    own: Names = ()
    outbreaks: dict[str, dict[str, Any] | str] = Field(default_factory=dict)


class LikelihoodSettings(Settings):
    """The [likelihood] section. Keys left out are taken from [fit], where that gives them."""

    particles: int = Field(5000, gt=0, le=MOST_PARTICLES)
    replicates: int = Field(8, gt=0, le=10_000)
    predictor: Literal["binomial", "gillespie", "ode", "difference"] | None = None
    dt: StepLength | None = None
    probability: Probability | None = None
    seed: Seed = 0
