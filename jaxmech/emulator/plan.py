"""The plan of a fit: all that was decided by looking at the runs. Training only follows it."""

import dataclasses

import numpy as np

from jaxmech.data.tidy import Kept
from jaxmech.emulator.lags.model import Lags
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.fidelity import Correction
from jaxmech.emulator.models.response import Response
from jaxmech.surrogate.scales import Transform

_SCALES = {None: "", 0.5: ", square root", 0.0: ", logarithm"}


@dataclasses.dataclass(frozen=True)
class Policy:
    """The thresholds by which a plan is made. Errors are those on held-out runs."""

    # Runs
    near_duplicate: float = 0.15  # of an even design's spacing; such runs are held out together
    replicate: float = 1e-4  # of each input's span
    least_noise: float = 1e-4  # of the spread between runs; replicates that differ less agree
    gathering: float = 0.9  # of the usual distance between runs; closer new ones are a wave
    crowding: float = 0.6  # the same, of the distance to the nearest run
    first_runs: int = 4  # an input; after no more than these, any new runs count as a wave
    plateau: float = 1e-5  # of an output's range, within which a run rests at its own extreme
    room: int = 0  # runs to pad to, if there are no more, so that later waves reuse the programs
    most_padded: int = 2**21  # outputs, beyond which padding costs more than compiling anew
    # Selection
    runs_for_components: int = 25  # from which principal components get kernels of their own
    scale_gain: float = 0.1  # that roots or logarithms must give kriging, for dynamics to take them
    second_scale: float = 1.5  # times kriging's error, within which dynamics try the plain one too
    decisive_error: float = 0.01  # of kriging's, at which no further candidate is tried
    least_weight: float = 0.1  # below which a candidate is not worth its cost at every prediction
    least_gain: float = 0.05  # that learnt dynamics must give the stack
    base_gain: float = 0.15  # that a base must give kriging; among few runs, less may be chance
    # Screening
    rising_share: float = 0.4  # of the curves must rise once, for `Fronts`
    pilot_over_kriging: float = 3.0  # times kriging's error, which a rough pilot is allowed
    pilot_over_best: float = 6.0  # times that of the best dynamics so far, if that is less
    many_transitions: int = 20_000  # which take minutes, so that a pilot is allowed half as much
    pilot_gain: float = 0.02  # that some blend of the pilot with kriging must give
    nearly_exact: float = 0.003  # of the single steps' variance; a pilot that misses more is noisy
    noisy_pilot_over_kriging: float = 1.75
    much_to_gain: float = 0.1  # of the spread between runs; an exact pilot allowed more passes
    unexplained_rates: float = 0.03  # of the steps' variance, under which `RateLaw` is tried
    rough_pilot: float = 0.2  # of the spread between runs; the same for a pilot with no clock
    # Forcing
    lost_variance: float = 1e-5  # that the outputs' principal components may leave out
    same_series: float = 0.02  # of the channels' spread, as a root mean square
    earlier_times: float = 0.7  # that folds learn from, if the runs share a few series


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model of the mean: any `dynamics`, and kriging of what they leave.

    It works on a `power` of the outputs, of which 0 is the logarithm. Kriging alone may have a
    kernel for each leading principal component.
    """

    dynamics: Dynamics | Response | Correction | None = None
    power: float | None = None
    by_component: bool = False

    def name(self, lags: Lags) -> str:
        kind = lags if self.dynamics is None else self.dynamics
        return f"{kind!r}{' by component' * self.by_component}{_SCALES[self.power]}"


@dataclasses.dataclass(frozen=True)
class ForcingPlan:
    """The `responses` that predict under any series, and how they are validated.

    If the runs have too few series to hold any out, the folds learn from the times before `later`.
    `distinct` then lists a run of each series. Where the series differ, but waves ran under one,
    the runs under that are `own`, and kriging corrects the responses there.
    """

    shared: bool
    later: int | None
    distinct: tuple[int, ...]
    components: int | None
    responses: tuple[Response, ...]
    own: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Request:
    """What the arguments of `fit` ask for. Those that hold numbers are only named, as `given`.

    `dynamics` is None for the defaults, which are screened. If `pinned`, one kind serves alone.
    """

    lags: Lags
    dynamics: tuple[Dynamics, ...] | None = ()
    pinned: bool = False
    learns_kernel: bool = False
    warp: bool = False
    transform: Transform | None = None
    given: tuple[str, ...] = ()
    published: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `fit` decided. It is static and hashable, and `fit(..., plan=plan)` repeats it.

    `groups` and `sites` number each kept run's near-duplicates and replicates. A plan from shapes
    alone has no `groups`, and only replicates that differ have `sites`. The runs are padded to
    `size`. `levels` are the codes of each category that the runs have. The modelled cells that
    are `saturating` rest on a floor, a ceiling or a plateau in some runs.

    The kept runs after the first `waves_from` gather where the emulator must be exact. Each run is
    then held out alone, and errors count in proportion to its distance from the others.
    """

    request: Request
    kept: Kept
    size: int
    candidates: tuple[Candidate, ...]
    groups: tuple[int, ...] | None = None
    sites: tuple[int, ...] | None = None
    levels: tuple[tuple[int, ...] | None, ...] | None = None
    has_floor: bool = True
    varying_start: bool = True
    forcing: ForcingPlan | None = None
    policy: Policy = Policy()
    dropped: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    reasons: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    waves_from: int | None = None
    saturating: tuple[int, ...] = ()

    @property
    def in_design(self) -> np.ndarray:
        """Which runs are neither a wave's nor padding."""
        rank = np.argsort(np.argsort(self.kept.rows))
        return np.pad(rank < (self.waves_from or len(rank)), (0, self.size - len(rank)))

    @property
    def given_groups(self) -> np.ndarray:
        """Each kept run's group, in the order of their rows."""
        return np.array(self.groups or range(len(self.kept.rows)))[np.argsort(self.kept.rows)]

    @property
    def regressors(self) -> str:
        """The kinds of model in use, in a few words."""
        kinds = [own.dynamics or self.request.lags for own in self.candidates]
        kinds = kinds or (self.forcing.responses if self.forcing else ())
        return " + ".join(dict.fromkeys(map(repr, kinds)))

    def __repr__(self) -> str:
        kept, (runs, inputs, times, cells) = self.kept, self.kept.shape
        lines = [
            f"Plan for {len(kept.rows)} of {runs} runs, {len(kept.inputs)} of {inputs} inputs, "
            f"{times} times and {cells - len(kept.dropped)} of {cells} cells",
            *(f"dropped: {note}" for note in self.dropped),
        ]
        if self.groups is None:
            lines.append("made from shapes alone: nothing is dropped or screened")
        else:
            noise = "; replicates give the run-to-run noise" * (self.sites is not None)
            lines.append(f"held out in {len(set(self.groups))} groups of near-duplicates{noise}")
        if self.waves_from is not None:
            lines.append(f"waves: the runs after the first {self.waves_from} gather in one region")
        if self.candidates:
            lines.append(
                "models: " + "; ".join(own.name(self.request.lags) for own in self.candidates)
            )
        if self.forcing is not None:
            later = f", validated after time {later - 1}" if (later := self.forcing.later) else ""
            responses = "; ".join(map(repr, self.forcing.responses))
            lines.append(f"models under new series{later}: {responses}")
        return "\n  ".join([*lines, *self.reasons])
