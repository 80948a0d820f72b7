"""Learning a simulator's inputs from field data."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxmech import checks
from jaxmech._numerics.variates import two_keys
from jaxmech.calibration.mcmc.adaptation import start
from jaxmech.calibration.mcmc.driver import chain_mesh
from jaxmech.calibration.mcmc.kernels import AbstractSampler, RandomWalk
from jaxmech.calibration.model.bias import Bias
from jaxmech.calibration.model.experiment import Experiment, prepare
from jaxmech.calibration.model.joint import match_experiments
from jaxmech.calibration.model.noise import Noise
from jaxmech.calibration.model.problem import Problem
from jaxmech.calibration.results.check import gather_evidence
from jaxmech.calibration.results.draws import default_keep, require_room
from jaxmech.calibration.results.early_stop import draw_until_mixed
from jaxmech.calibration.results.posterior import Posterior
from jaxmech.checks import KeyLike
from jaxmech.surrogate.base import AbstractEmulator, EmulatorLike
from jaxmech.surrogate.matching import InputMap, match_inputs


def calibrate(
    key: KeyLike,
    emulator: EmulatorLike,
    z: Any,
    prior: Any,
    *,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    bias: Any = Bias(),
    noise: Any = Noise(),
    fixed: Any = None,
    coordinates: Any = None,
    sampler: Any = RandomWalk(),
    search: int = 2048,
    error_rank: int = 32,
    keep: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of the inputs under z = emulator(inputs) + bias + noise.

    The emulator's own error is carried along, and the field data do not change the emulator. Under
    `jit` or `vmap` there are no checks of values, no warnings and no progress bar.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`, or a JAX function from the inputs (d,) to (T, *space).
        z: field data of shape (T, *space), NaN where not observed, or `Observations`. Index 0 is
            the initial state; where it only repeats a start that every run shares, it is not taken
            as a measurement.
        prior: a `Prior`, matched to the emulator's inputs by name, or by order if they have none.
        chains: the number of chains.
        draws: draws from each chain, after warm-up. Beyond 2,000 measurements the chains stop once
            they have mixed, and their draws are repeated to fill this number.
        warmup: iterations of each chain that adapt the sampler and are thrown away. Beyond 20,000
            measurements fewer are made, down to a quarter.
        bias: a `Bias`, or None for no discrepancy between simulator and field.
        noise: a `Noise` to learn its variance, a `KnownNoise`, or `Counts`.
        fixed: inputs to hold, as in `{"rate": 0.5}`.
        coordinates: where the locations of `z` are, one row each. With an emulator, `z` is then
            (T, sensors), and a sensor between cells needs an emulator with a spatial kernel.
        sampler: `RandomWalk()` or `NUTS()`.
        search: draws from the prior in the search for the chains' starting points.
        error_rank: patterns over time and space that the emulator's error keeps; the rest of it
            counts as independent. Zero ignores that error.
        keep: draws of the field and the bias that each chain stores. By default 100, or as many
            as fit in 64 MB.
        mesh: devices over which to split the chains.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    run = _Run(
        key, chains, draws, warmup, sampler, search, error_rank, keep, mesh, progress
    ).checked()
    experiment = Experiment(
        emulator, z, fixed=fixed, bias=bias, noise=noise, coordinates=coordinates
    )
    emulator, inputs = match_inputs(emulator, prior, fixed, learning=True)
    inputs.warn_if_reordered("posterior.inputs", "posterior.by_name()")
    return run.sample(inputs, [(experiment, emulator, inputs, tuple(range(len(inputs.free))))], 0)


def calibrate_jointly(
    key: KeyLike,
    experiments: Any,
    prior: Any,
    *,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    fixed: Any = None,
    sampler: Any = RandomWalk(),
    search: int = 2048,
    error_rank: int = 32,
    keep: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of inputs that several `Experiment`s share.

    Each has its own emulator, controlled inputs, noise and bias. The errors of their emulators
    count as independent. `fixed` holds inputs in every experiment that does not set them itself,
    and the other arguments are those of `calibrate`.
    """
    run = _Run(
        key, chains, draws, warmup, sampler, search, error_rank, keep, mesh, progress
    ).checked()
    return run.sample(*match_experiments(experiments, prior, fixed), None)


class _Run(NamedTuple):
    """How to sample."""

    key: Any
    chains: int
    draws: int
    warmup: int
    sampler: Any
    search: int
    error_rank: int
    keep: int | None
    mesh: Mesh | None
    progress: bool | None

    def checked(self) -> "_Run":
        checks.require_float64("calibrate")
        checks.require_key(self.key)
        if not isinstance(self.sampler, AbstractSampler):
            raise TypeError(f"`sampler` must be RandomWalk() or NUTS(), but is {self.sampler!r}.")
        least = {"chains": 1, "draws": 1, "warmup": 0, "search": 1, "error_rank": 0}
        least |= {} if self.keep is None else {"keep": 1}
        counts: Any = {n: checks.require_count(getattr(self, n), n, least[n]) for n in least}
        return self._replace(**counts, mesh=chain_mesh(self.mesh, counts["chains"]))

    def sample(
        self,
        inputs: InputMap,
        matched: list[tuple[Experiment, AbstractEmulator, InputMap, tuple[int, ...]]],
        shown: int | None,
    ) -> Posterior:
        eager = not checks.is_traced(self.key, matched)
        parts, layouts, sources = zip(
            *(prepare(*each, self.error_rank, eager) for each in matched), strict=True
        )
        problem, emulators = (
            Problem(inputs, parts, self.sampler),
            tuple(each[1] for each in matched),
        )
        eager &= not checks.is_traced(sources, problem)
        entries = max(problem.size, sum(layout.data.size for layout in layouts))
        keep = self.keep or default_keep(self.chains, entries)
        require_room(problem, layouts, self.chains, self.draws, min(keep, self.draws))

        key_start, key_draw = two_keys(self.key)
        problem, state = start(key_start, sources, problem, self.chains, self.search)
        if eager and np.isnan(np.asarray(state[1].mode_shares)[0]):
            raise ValueError(
                f"`emulator` gave NaN or inf where `z` is observed, at all {self.search} "
                "prior draws. Check that the prior covers inputs at which it works."
            )
        problem, drawn, state = draw_until_mixed(
            *(key_draw, emulators, sources, problem, layouts, state),
            warmup=self.warmup,
            draws=self.draws,
            keep=keep,
            mesh=self.mesh,
            show_progress=self.progress,
        )
        evidence = gather_evidence(sources, problem, *state)
        posterior = Posterior(problem, layouts, drawn, state, evidence, keep, shown)
        if eager:
            posterior._warn(emulators)
        return posterior
