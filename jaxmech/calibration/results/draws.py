"""From the chains' record to draws in the user's units and shapes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.mcmc.chains import Chain, Record, Tuning
from jaxmech.calibration.mcmc.driver import kept_sweeps, run
from jaxmech.calibration.model.problem import BUDGET, Problem, Sites, flat_sample, map_in_batches
from jaxmech.emulator.base import AbstractEmulator

_MOST_KEPT = 100


class Draws(eqx.Module):
    """Draws of every iteration, and flattened fields at the iterations `kept`."""

    positions: Float[Array, "chains draws p"]
    inputs: Float[Array, "chains draws d"]
    variance: Float[Array, "chains draws n"]
    rho: Float[Array, "chains draws"] | None
    kept: Int[Array, " kept"]
    field: Float[Array, "chains kept T cells"]
    bias: Float[Array, "chains kept T cells"] | None

    def then(self, later: "Draws", keep: int) -> "Draws":
        """These draws followed by `later` ones, with at most `keep` evenly spread fields."""
        first = self.inputs.shape[1]
        kept = np.concatenate([self.kept, later.kept + first])
        wanted = np.linspace(0, kept[-1], keep + 1)[1:]
        chosen = np.unique(np.abs(kept[None] - wanted[:, None]).argmin(axis=1))
        if len(kept) <= keep:
            chosen = np.arange(len(kept))

        def join(name: str, index: Any = slice(None)) -> Any:
            a, b = getattr(self, name), getattr(later, name)
            return None if a is None else jnp.concatenate([a, b], axis=1)[:, index]

        every = {name: join(name) for name in ("positions", "inputs", "variance", "rho")}
        thinned = {name: join(name, chosen) for name in ("field", "bias")}
        return Draws(**every, **thinned, kept=jnp.asarray(kept[chosen]))


def default_keep(chains: int, entries: int) -> int:
    """How many fields of so many entries each chain can keep within the budget."""
    return max(1, min(_MOST_KEPT, BUDGET // (chains * entries)))


def require_room(problem: Problem, sites: Sites, chains: int, draws: int, keep: int) -> None:
    """Refuse a calibration whose draws or whose bias filter cannot fit in memory."""
    times, locations = problem.data.shape
    model = problem.models[-1]
    per_draw = 3 * problem.inputs.prior.size + len(model.noise.pooled(times)[0])
    checks.require_memory(
        8 * chains * (2 * draws * per_draw + 4 * keep * times * len(sites.coordinates)),
        f"Storing {draws:,} draws and {keep:,} fields for each of {chains} chains",
        "Lower `draws`, `chains` or `keep`.",
    )
    if model.bias is not None:
        matrices = 12 * chains if model.samples_rho else 6
        matrices += 8 * times * chains * model.dense + 3 * times * model.has_holes
        checks.require_memory(
            8 * matrices * locations**2,
            f"A bias over {locations:,} observed locations",
            "Pass bias=None, hold rho with Bias(rho=...), or set more locations of `z` to NaN.",
        )


@quick_jit
def _collect(
    key: PRNGKeyArray,
    others: AbstractEmulator | None,
    problem: Problem,
    sites: Sites,
    unused: Int[Array, " m"],
    record: Record,
    draws: int,
) -> Draws:
    steps, bias = problem.sampler.steps, problem.models[-1].bias
    sweeps = math.ceil(draws / steps)
    surplus = sweeps * steps - draws  # dropped from the front, so the last draw is the last state
    count, kept, times, _ = record.field.shape
    chosen = kept_sweeps(sweeps, kept)

    def every_step(values: Array) -> Array:
        return jnp.repeat(values[:, :sweeps], steps, axis=1)[:, surplus:]

    def widen(draw):
        """Add the locations that were never observed, at which the chains spent nothing."""
        key, position, variance, rho_position, field, path = draw
        assert others is not None
        key_field, key_bias = jax.random.split(key)
        whole = jnp.zeros((times, len(sites.coordinates)))
        rest = flat_sample(key_field, others, problem.inputs.arguments(position), 1)[0]
        field = whole.at[:, sites.used].set(field).at[:, unused].set(rest)
        if bias is not None:
            known, wanted = sites.coordinates[sites.used], sites.coordinates[unused]
            rest = bias.extend(key_bias, path, rho_position, variance, known, wanted)
            path = whole.at[:, sites.used].set(path).at[:, unused].set(rest)
        return field, path

    fields: Any = record.field, record.bias
    if others is not None:
        at_kept = record.positions[:, chosen, -1], record.variance[:, chosen]
        items = jax.random.split(key, (count, kept)), *at_kept, record.rho_position[:, chosen]
        items = jax.tree.map(lambda a: a.reshape(count * kept, *a.shape[2:]), (*items, *fields))
        cost = len(sites.coordinates) * max(times, len(sites.used) * (bias is not None))
        fields = map_in_batches(widen, items, cost)
        fields = jax.tree.map(lambda a: a.reshape(count, kept, *a.shape[1:]), fields)

    positions = record.positions[:, :sweeps].reshape(count, sweeps * steps, -1)[:, surplus:]
    rho = None
    if bias is not None and bias.rho is not None:
        rho = bias.rho.from_normal(every_step(record.rho_position))
    indices = jnp.asarray((chosen + 1) * steps - 1 - surplus)
    inputs = problem.inputs.in_prior_order(positions)
    return Draws(positions, inputs, every_step(record.variance), rho, indices, *fields)


def draw(
    key: PRNGKeyArray,
    emulator: AbstractEmulator,
    source: AbstractEmulator,
    problem: Problem,
    sites: Sites,
    state: tuple[Chain, Tuning],
    *,
    warmup: int,
    draws: int,
    keep: int,
    mesh: Mesh | None,
    show_progress: bool | None,
) -> tuple[Draws, tuple[Chain, Tuning]]:
    """Run the chains from `state`. Give their draws and the state in which they end."""
    key_run, key_fields = jax.random.split(key)
    sweeps = math.ceil(draws / problem.sampler.steps)
    chains, tuning, record = run(
        key_run,
        source,
        problem,
        *state,
        warmup=warmup,
        sweeps=sweeps,
        kept=min(keep, sweeps),
        mesh=mesh,
        show_progress=show_progress,
    )
    unused = sites.unused
    others = sites.source(emulator, unused) if len(unused) else None
    collected = _collect(key_fields, others, problem, sites, jnp.asarray(unused), record, draws)
    return collected, (chains, tuning)
