"""Learning a simulator's inputs from field data."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmech import checks
from jaxmech._numerics.meshes import off_mesh
from jaxmech._numerics.variates import two_keys
from jaxmech.calibration.decisions import Plan, Policy
from jaxmech.calibration.experiment import Experiment
from jaxmech.calibration.inference.adaptation import start
from jaxmech.calibration.inference.driver import chain_mesh
from jaxmech.calibration.inference.problem import Problem
from jaxmech.calibration.inference.runners import EagerRunner, Runner
from jaxmech.calibration.inference.samplers import NUTS, SMC, AbstractSampler, RandomWalk
from jaxmech.calibration.inference.smc import temper
from jaxmech.calibration.joint import match_experiments
from jaxmech.calibration.likelihood.assembly import Matched, assemble
from jaxmech.calibration.likelihood.discrepancy import Discrepancy
from jaxmech.calibration.likelihood.noise import Noise
from jaxmech.calibration.likelihood.unknowns import Unknowns
from jaxmech.calibration.plan import planned, with_held_inputs
from jaxmech.calibration.results.draws import default_keep, draw, require_room
from jaxmech.calibration.results.posterior import Posterior, pieces
from jaxmech.checks import KeyLike
from jaxmech.surrogate.matching import InputMap, match_inputs
from jaxmech.surrogate.wrapping import EmulatorLike


@off_mesh
def calibrate(
    key: KeyLike,
    emulator: EmulatorLike,
    z: Any,
    prior: Any,
    *,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    bias: Any = Discrepancy(),
    noise: Any = Noise(),
    fixed: Any = None,
    coordinates: Any = None,
    sampler: Any = RandomWalk(),
    search: int = 2048,
    error_rank: int = 32,
    keep: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    plan: Any = None,
    until_mixed: bool = False,
) -> Posterior:
    """Sample the posterior of the inputs under z = emulator(inputs) + bias + noise.

    This is the model of Kennedy and O'Hagan (2001), in the dynamic form of Banerjee, Chen,
    Frankenburg and Zhou. The emulator's own error is carried along, and the field data do not
    change the emulator. Under `jit` or `vmap` there are no warnings and no progress bar.

    Args:
        key: a JAX random key.
        emulator: the result of `fit`, or a JAX function from the inputs (d,) to `(T, *space)`.
        z: field data of shape `(T, *space)`, NaN where not observed, or `Observations`. Index 0 is
            the initial state; where it only repeats a start that every run shares, it is not taken
            as a measurement.
        prior: a `Prior`, matched to the emulator's inputs by name, or by order if they have none.
        chains: the number of chains.
        draws: draws from each chain, after warm-up.
        warmup: iterations of each chain that adapt the sampler and are thrown away.
        bias: between simulator and field: a `Discrepancy`, the paper's `Bias`, or None.
        noise: a `Noise` to learn its variance, a `KnownNoise`, or `Counts`.
        fixed: inputs to hold, as in `{"rate": 0.5}`.
        coordinates: where the locations of `z` are, one row each. With an emulator, `z` is then
            (T, sensors), and a sensor between cells needs an emulator with a spatial kernel.
        sampler: `RandomWalk()`, `NUTS()` or `SMC()`.
        search: draws from the prior in the search for the chains' starting points.
        error_rank: patterns over time and space that the emulator's error keeps; the rest of it
            counts as independent. Zero ignores that error.
        keep: draws of the field and the bias that each chain stores. By default 100, or as many
            as fit in 64 MB.
        mesh: devices over which to split the chains.
        progress: whether to show a bar. By default, in a terminal or a notebook.
        plan: an earlier `posterior.plan`, whose decisions are repeated, so that a call under `jit`
            or `vmap` gives the eager numbers. Data that do not suit it raise an error, or if they
            are traced give NaN. Given only a plan's `policy`, a new plan is made under that.
        until_mixed: end warm-up, and then sampling, once the chains have mixed. The result may then
            hold fewer than `draws`.
    """
    run = _Run(
        key,
        chains,
        draws,
        warmup,
        sampler,
        search,
        error_rank,
        keep,
        mesh,
        progress,
        plan,
        until_mixed,
    ).checked()
    experiment = Experiment(
        emulator, z, fixed=fixed, bias=bias, noise=noise, coordinates=coordinates
    )
    (experiment,) = with_held_inputs([experiment], plan)
    emulator, inputs = match_inputs(emulator, prior, experiment.fixed, learning=True)
    inputs.warn_if_reordered("posterior.inputs", "posterior.by_name()")
    takes = tuple(range(len(inputs.free)))
    return run.sample(
        inputs, [Matched(experiment, emulator, dataclasses.replace(inputs, copula=None), takes)], 0
    )


@off_mesh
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
    plan: Any = None,
    until_mixed: bool = False,
) -> Posterior:
    """Sample the posterior of inputs that several experiments share.

    Each has its own emulator, controlled inputs, noise and bias. The errors of their emulators
    count as independent. `fixed` holds inputs in every experiment that does not set them itself,
    and the other arguments are those of `calibrate`.
    """
    run = _Run(
        key,
        chains,
        draws,
        warmup,
        sampler,
        search,
        error_rank,
        keep,
        mesh,
        progress,
        plan,
        until_mixed,
    ).checked()
    listed = isinstance(experiments, list | tuple) and len(experiments)
    if not listed or not all(isinstance(each, Experiment) for each in experiments):
        raise TypeError(
            f"`experiments` must be a list of Experiment(emulator, z), but is {experiments!r:.60}."
        )
    experiments = with_held_inputs(list(experiments), plan)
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
    plan: Any
    until_mixed: bool

    def checked(self) -> "_Run":
        checks.require_float64("calibrate")
        checks.require_key(self.key)
        if not isinstance(self.sampler, AbstractSampler):
            raise TypeError(
                f"`sampler` must be RandomWalk(), NUTS() or SMC(), but is {self.sampler!r}."
            )
        least = {"chains": 1, "draws": 1, "warmup": 0, "search": 1, "error_rank": 0}
        least |= {} if self.keep is None else {"keep": 1}
        counts: Any = {n: checks.require_count(getattr(self, n), n, least[n]) for n in least}
        return self._replace(**counts, mesh=chain_mesh(self.mesh, counts["chains"]))

    def sample(self, inputs: InputMap, matched: list[Matched], shown: int | None) -> Posterior:
        if inputs.discrete and isinstance(self.sampler, NUTS):
            raise ValueError(
                "`sampler` is NUTS(), which needs a gradient, but `prior` has a discrete input. "
                "Use RandomWalk() or SMC(), or hold that input with `fixed`."
            )
        given = self.plan if isinstance(self.plan, Plan) else None
        policy: Any = given.policy if given else self.plan or Policy()
        pairs = zip(matched, given.experiments if given else [None] * len(matched), strict=True)
        tempers = isinstance(self.sampler, SMC)
        plans, measured, faults = zip(
            *(planned(*pair, policy, tempers) for pair in pairs), strict=True
        )
        parts = (
            assemble(*each, self.error_rank) for each in zip(matched, measured, plans, strict=True)
        )
        parts = (dataclasses.replace(part, copula=inputs.copula) for part in parts)
        problem = Problem(inputs, tuple(parts), self.sampler, policy)
        forms = tuple(own.reading.form for own in measured)
        emulators = tuple(each.emulator for each in matched)
        sources = tuple(own.source for own in measured)

        traced = checks.is_traced(self.key, matched, sources, problem)
        if traced and self.until_mixed:
            raise ValueError(
                "`until_mixed` cannot be traced, since the number of draws would hang on their "
                "values. Under jit or vmap, leave it out and choose `draws`."
            )
        runner = Runner() if traced else EagerRunner(self.progress)
        entries = max(problem.size, sum(form.data.size for form in forms))
        keep = self.keep or default_keep(self.chains, entries)
        require_room(problem, forms, self.chains, self.draws, min(keep, self.draws))

        key_start, key = two_keys(self.key)
        problem, state = start(key_start, sources, problem, self.chains, self.search, runner)
        failed = jnp.isnan(state[1].mode_shares)
        checks.refuse(
            failed,
            f"`emulator` gave NaN or inf where `z` is observed, at all {self.search} prior draws. "
            "Check that the prior covers inputs at which it works.",
        )
        particles = log_evidences = None
        if tempers:
            each = zip(problem.parts, matched, measured, strict=True)
            unknowns = tuple(
                Unknowns.of(part, m.experiment.noise, own.reading) for part, m, own in each
            )
            key_prior, key_temper = two_keys(jax.random.fold_in(key_start, 0))
            positions = inputs.positions(key_prior, self.chains * self.sampler.particles)
            particles, log_evidences = temper(
                key_temper, sources, problem, unknowns, state[0], positions
            )
        first, *more = pieces(self.draws, keep * self.sampler.steps, self.until_mixed)
        how: Any = {"mesh": self.mesh, "runner": runner}
        begun = key, emulators, sources, problem, forms, state
        sizes = {
            "warmup": self.warmup,
            "draws": first,
            "keep": keep,
            "until_mixed": self.until_mixed,
        }
        problem, drawn, state = draw(*begun, **sizes, **how, particles=particles)
        drawn = dataclasses.replace(drawn, log_evidences=log_evidences)
        if traced:
            drawn, state = _spoilt((drawn, state), [failed, faults if given else ()])
        posterior = Posterior(problem, forms, drawn, state, None, keep, shown, Plan(plans, policy))
        posterior = posterior._continued(key, emulators, sources, more, 0, **how)
        if not traced:
            posterior._warn(emulators)
        return posterior


def _spoilt(tree: Any, faults: Any) -> Any:
    """All NaN if there is any fault, since a traced call cannot raise an error."""
    wrong = jnp.stack([jnp.any(flags) for flags in jax.tree.leaves(faults)]).any()
    spoil = lambda leaf: jnp.where(wrong, jnp.nan, leaf) if eqx.is_inexact_array(leaf) else leaf
    return jax.tree.map(spoil, tree)
