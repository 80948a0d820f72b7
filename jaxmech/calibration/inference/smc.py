"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), from prior to posterior.

A particle has standard normal coordinates for the inputs and for every nuisance value. The inputs
move by differential evolution (ter Braak, 2006), so the emulator needs no gradient. The nuisance
values may be many, and move by Hamiltonian Monte Carlo.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmech._numerics.compiling import loop_jit
from jaxmech._numerics.platforms import at_once, map_each
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.gibbs import ready
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.likelihood.noise_law import Sums
from jaxmech.calibration.likelihood.part import BUDGET
from jaxmech.calibration.likelihood.unknowns import Likelihood, Unknowns, has_student_margins

_TARGET_ESS, _MOST_STAGES = 0.7, 1000
_ROUNDS, _LEAPFROGS = 2, 3  # of moves at each temperature
_ACCEPTANCES = 0.25, 0.7  # of the inputs, and of the rest
_JUMPS = 0.1  # the share of steps by a whole difference, which cross between modes
_WORST = -1e20  # a finite log likelihood, so that a temperature of zero gives no NaN


class Particle(NamedTuple):
    """The `normals` of each part are its unknowns, and then the log factor on its error."""

    position: Float[Array, " p"]
    emulated: Any
    normals: tuple[Array, ...]
    log_likelihood: Float[Array, ""]


class _Model(NamedTuple):
    sources: Sources
    problem: Problem
    unknowns: tuple[Unknowns, ...]

    def likelihoods(self, normals: tuple[Array, ...]) -> list[Likelihood]:
        each = zip(self.problem.parts, self.unknowns, normals, strict=True)
        return [Likelihood.at(p, u.state(p, u.from_normal(w[: u.size]))) for p, u, w in each]

    def particle(
        self, position: Array, normals: tuple, likelihoods: list, emulated: Any = None
    ) -> Particle:
        problem, sources = self.problem, self.sources
        emulated = emulated or (problem.means(sources, position), problem.scales(sources, position))
        each = zip(likelihoods, *emulated, normals, strict=True)
        total = sum(own.given(mean, scale, w[-1]) for own, mean, scale, w in each)
        return Particle(position, emulated, normals, jnp.where(total > _WORST, total, _WORST))

    def log_prior(self, particle: Particle) -> Float[Array, ""]:
        squares = sum(w @ w for w in (particle.position, *particle.normals))
        return jnp.where(self.problem.inputs.allows(particle.position), -squares / 2, -jnp.inf)

    def mutate(
        self, key: Array, state: Any, density: Callable, others: Any, steps: Any, mass: Any
    ) -> tuple:
        """One round of moves under a tempered `density`, and the chances of each kind."""
        from blackjax.mcmc import hmc, random_walk

        keys, now, chance = jax.random.split(key, 3), state.position, _ACCEPTANCES[1]
        at = lambda normals, own: self.particle(now.position, normals, own, now.emulated)
        normals: Any = now.normals
        if len(mass) > len(normals) or any(part.error.is_in_doubt for part in self.problem.parts):
            target = lambda normals: density(at(normals, self.likelihoods(normals)))
            step = steps[1] * jax.random.uniform(keys[0], minval=0.5, maxval=1.5)
            moved, info = hmc.build_kernel()(
                keys[1], hmc.init(normals, target), target, step, mass, _LEAPFROGS
            )
            normals, chance = moved.position, info.acceptance_rate
        likelihoods = self.likelihoods(normals)

        def propose(key: Array, current: Particle) -> Particle:
            pair, length = jax.random.split(key)
            one, other = others[jax.random.randint(pair, (2,), 0, len(others))]
            jumps, spread = jax.random.uniform(length, (2,))
            shift = jnp.where(jumps < _JUMPS, 1, steps[0] * 4 ** (spread - 0.5)) * (one - other)
            return self.particle(current.position + shift, normals, likelihoods)

        def walk(state: Any, key: Array) -> tuple:
            state, info = random_walk.build_rmh()(key, state, density, propose)
            return state, info.acceptance_rate

        keys = jax.random.split(keys[2], 3 + len(now.position))
        state, chances = jax.lax.scan(
            walk, random_walk.init(at(normals, likelihoods), density), keys
        )
        return state, jnp.array([chances.mean(), chance])

    def as_chain(self, key: Array, particle: Particle, like: Chain) -> Chain:
        """A state of the chains, with what they hold beside a particle."""
        nuisance, (means, scales) = [], particle.emulated
        for k, own in enumerate(self.likelihoods(particle.normals)):
            part, model, drawn = own.part, own.part.models[0], own.state
            state = ready(model, drawn, part.data, means[k], part.error.rank)
            changes: dict[str, Any] = {"normals": drawn.normals}
            if part.error.is_in_doubt:
                changes["log_error"] = jnp.log(scales[k]) + particle.normals[k][-1]
            if has_student_margins(part):
                none = jnp.zeros((len(part.data), model.layout.groups))
                sums = Sums(model.residual(part.data, means[k]), none, none)
                changes["noise"] = model.noise.draw(
                    jax.random.fold_in(key, k), state.noise, model.layout, sums
                )
            nuisance.append((dataclasses.replace(state, **changes), *like.nuisance[k][1:]))
        return Chain(
            particle.position, means, scales, like.log_step, tuple(nuisance), like.divergences
        )


@loop_jit
def temper(
    key: PRNGKeyArray,
    sources: Sources,
    problem: Problem,
    unknowns: tuple,
    chains: Chain,
    positions: Array,
) -> tuple[Chain, Float[Array, " chains"]]:
    """For each chain, its own particles from these draws of the prior, and its log evidence."""
    from blackjax.mcmc import random_walk
    from blackjax.smc import adaptive_tempered, extend_params, resampling

    model, (count, p) = _Model(sources, problem, unknowns), positions.shape
    count //= len(chains.position)
    sizes = [own.size + 1 for own in unknowns]
    cost = 8 * sum(part.data.size * part.width for part in problem.parts)
    most = max(at_once(BUDGET) // cost, 1)
    batch = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
    for_each = lambda function, items: jax.lax.map(function, items, batch_size=batch)
    likelihood = lambda particle: particle.log_likelihood
    kernel = adaptive_tempered.build_kernel(
        model.log_prior,
        likelihood,
        model.mutate,
        random_walk.init,
        resampling.systematic,
        _TARGET_ESS,
        batch_size=batch,
    )

    def stage(carry: tuple) -> tuple:
        turn, key, state, steps, log_evidence = carry
        mass = jnp.concatenate(state.particles.normals, axis=1).var(axis=0) + 1e-12
        shared: Any = {"others": state.particles.position, "steps": steps, "mass": mass}
        shared = extend_params(shared)
        state, info = kernel(jax.random.fold_in(key, turn), state, _ROUNDS, shared)
        steps *= jnp.exp(
            2 * (jnp.nan_to_num(info.update_info).mean(axis=(0, 1)) - jnp.array(_ACCEPTANCES))
        )
        return (
            turn + 1,
            key,
            state,
            jnp.minimum(steps, 1),
            log_evidence + info.log_likelihood_increment,
        )

    def run(item: tuple) -> tuple[Chain, Array]:
        keys, like, positions = jax.random.split(item[0], 4), item[1], item[2]
        normals = tuple(
            jax.lax.split(jax.random.normal(keys[0], (count, sum(sizes))), sizes, axis=1)
        )
        first = for_each(
            lambda own: model.particle(own[0], own[1], model.likelihoods(own[1])),
            (positions, normals),
        )
        steps = jnp.array([1.7 / p**0.5, 0.8 / sum(sizes) ** 0.25])
        state = adaptive_tempered.init(first)._replace(tempering_param=jnp.zeros(()))
        cold = lambda carry: carry[2].tempering_param >= 1 - 1e-12
        carry = 0, keys[1], state, steps, jnp.zeros(())
        carry = jax.lax.while_loop(
            lambda carry: ~cold(carry) & (carry[0] < _MOST_STAGES), stage, carry
        )
        # Systematic resampling keeps kin side by side, so that the ESS counts their likeness.
        chosen = resampling.systematic(keys[2], carry[2].weights, count)
        items = (
            jax.random.split(keys[3], count),
            jax.tree.map(lambda leaf: leaf[chosen], carry[2].particles),
        )
        particles = for_each(lambda own: model.as_chain(*own, like=like), items)
        return particles, jnp.where(cold(carry), carry[4], jnp.nan)

    keys = jax.random.split(key, len(chains.position))
    return map_each(run, (keys, chains, positions.reshape(-1, count, p)))
