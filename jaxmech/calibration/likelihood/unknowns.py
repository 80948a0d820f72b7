"""The likelihood as a normalised function of the inputs and one flat vector of nuisance values."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxmech.calibration.likelihood.counts import DISPERSION, Counts
from jaxmech.calibration.likelihood.discrepancy import LONGEST, TYPICAL_SIZE, Discrepancy
from jaxmech.calibration.likelihood.forms import Reading
from jaxmech.calibration.likelihood.gaussian_noise import GaussianNoise
from jaxmech.calibration.likelihood.noise import Noise
from jaxmech.calibration.likelihood.noise_law import NoiseState
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.likelihood.precision import Factors, Precision
from jaxmech.calibration.likelihood.residuals import Nuisance
from jaxmech.priors import LogNormal, Marginal, Normal, Prior
from jaxmech.priors.tabulated import Tabulated

_LOG_FACTORS = np.linspace(-5, 5, 31)  # at which a doubt of the emulator's error is integrated out
_LEAST_SHAPE = 0.05  # of an inverse gamma whose quantiles float64 can hold


class Unknowns(eqx.Module):
    """Blocks of independent nuisance values. Each has a name, a prior and a count."""

    marginals: tuple[Marginal, ...]
    blocks: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, part: Part, noise: Any, reading: Reading) -> "Unknowns":
        """Those of the model that the inputs are learnt under, for the user's `noise`."""
        found = [*_of_noise(part, noise), *_of_bias(part, reading)]
        model, rank = part.models[0], part.error.rank
        if model.is_correlated(rank) and model.limits is not None:
            found.append(("censored", Normal(0, 1), part.data.size))
        if model.is_correlated(rank) and not model.noise.is_gaussian:
            found.append(("latent", Normal(0, 1), sum(model.variates(rank))))
        return cls(tuple(own[1] for own in found), tuple((own[0], own[2]) for own in found))

    @property
    def size(self) -> int:
        return sum(count for _, count in self.blocks)

    def prior(self) -> Prior | None:
        lists: dict[str, list[Marginal]] = {}
        for (name, count), marginal in zip(self.blocks, self.marginals, strict=True):
            lists.setdefault(name, []).extend([marginal] * count)
        named = {
            name + f"[{k}]" * (len(own) > 1): marginal
            for name, own in lists.items()
            for k, marginal in enumerate(own)
        }
        return Prior(**named) if named else None

    def _split(self, flat: Array) -> list[Array]:
        return list(jax.lax.split(flat, [count for _, count in self.blocks])) if self.blocks else []

    def from_normal(self, normals: Float[Array, " size"]) -> Float[Array, " size"]:
        pairs = zip(self.marginals, self._split(normals), strict=True)
        return jnp.concatenate([normals[:0], *(marginal.from_normal(w) for marginal, w in pairs)])

    def state(self, part: Part, flat: Float[Array, " size"]) -> Nuisance:
        """In the form that the likelihood takes."""
        model, values = part.models[0], {}
        for (name, _), own in zip(self.blocks, self._split(flat), strict=True):
            values[name] = jnp.concatenate([values.get(name, own[:0]), own])
        state, bias = model.first(part.error), model.bias
        changes: dict[str, Any] = {"noise": _noise_state(part, state.noise, values)}
        if bias is not None and bias.rho is not None:
            changes["rho_position"] = bias.rho.to_normal(values["bias_rho"][0])
        if isinstance(bias, Discrepancy):
            scale, size = (
                values.get(n, jnp.ones(model.laws)) for n in ("bias_time_scale", "bias_size")
            )
            changes["fading"] = bias.fading(
                model.layout, jnp.log(scale / model.layout.step), jnp.log(size)
            )
        if "censored" in values:
            changes["scores"] = values["censored"].reshape(part.data.shape)
        return dataclasses.replace(state, normals=values.get("latent"), log_error=None, **changes)


def _tabulated(law: Any) -> Marginal:
    marginal = Tabulated.of(law, "noise")
    assert marginal is not None
    return marginal


def _of_noise(part: Part, noise: Any) -> list[tuple[str, Marginal, int]]:
    model, found = part.models[0], []
    law, groups = model.noise, model.layout.groups
    if isinstance(noise, Counts):
        return [("dispersion", LogNormal(*DISPERSION), groups)]
    if not (isinstance(noise, Noise) and isinstance(law, GaussianNoise)):
        return []
    if law.learnt is not None:
        name, scale = "noise_factor", 1.0
        if noise.rate is None:
            levels = jnp.log(law.rate[0] / law.shape[0])
            found += [("noise_level", LogNormal(level, law.level_sd), 1) for level in levels]
        else:
            name, scale = "noise_variance", float(noise.rate / noise.shape)
        shapes = float(noise.shape) * float(noise.discount) ** np.arange(len(law.shape))
        shapes, counts = np.unique(np.maximum(shapes, _LEAST_SHAPE), return_counts=True)
        for shape, count in zip(shapes[::-1], counts[::-1], strict=True):
            prior = _tabulated(scipy.stats.invgamma(shape, scale=shape * scale))
            found.append((name, prior, int(count) * groups))
    if noise.dof is not None and not has_student_margins(part):
        half = float(noise.dof) / 2
        weight = _tabulated(scipy.stats.gamma(half, scale=1 / half))
        found.append(("noise_weight", weight, part.data.size))
    return found


def has_student_margins(part: Part, which: int = 0) -> bool:
    """Whether the residuals are independent Student t, so that no weights are needed."""
    model = part.models[which]
    plain = model.limits is None and not model.is_correlated(part.error.rank)
    return plain and getattr(model.noise, "dof", None) is not None


def _of_bias(part: Part, reading: Reading) -> list[tuple[str, Marginal, int]]:
    bias, laws, found = part.models[0].bias, part.models[0].laws, []
    if bias is not None and bias.rho is not None:
        found.append(("bias_rho", bias.rho, 1))
    if isinstance(bias, Discrepancy) and bias.time_scale is None:
        longest = LONGEST * (np.ptp(reading.clock) + reading.step)
        found.append(
            ("bias_time_scale", _tabulated(scipy.stats.loguniform(reading.step, longest)), laws)
        )
    if isinstance(bias, Discrepancy) and bias.ratio is None:
        found.append(("bias_size", _tabulated(scipy.stats.halfcauchy(scale=TYPICAL_SIZE)), laws))
    return found


def _noise_state(part: Part, first: NoiseState, values: dict[str, Array]) -> NoiseState:
    law = part.models[0].noise
    variance, level, weights = first.variance, first.level, first.weights
    if "dispersion" in values:
        variance = values["dispersion"][None]
    elif isinstance(law, GaussianNoise) and law.learnt is not None:
        if "noise_level" in values:
            level = jnp.log(values["noise_level"] / variance[0])
            drawn = values["noise_level"][None] * values["noise_factor"].reshape(variance.shape)
        else:
            drawn = values["noise_variance"].reshape(variance.shape)
        variance = jnp.where(law.learnt[None], drawn, variance)
    if "noise_weight" in values:
        weights = values["noise_weight"].reshape(part.data.shape)
    return NoiseState(variance, level, weights)


class Likelihood(eqx.Module):
    """One experiment's, at some nuisance values, as a function of what the emulator predicts."""

    part: Part
    state: Nuisance
    filter: Any
    factors: Factors

    @classmethod
    def at(cls, part: Part, state: Nuisance) -> "Likelihood":
        basis = part.models[0].basis(state.rho_position, part.error)
        return cls(part, state, basis.filter, part.models[0].factors(basis, state, part.error))

    def given(self, mean: Array, scale: Array, log_factor: Any) -> Float[Array, ""]:
        """Normalised, for this factor on the variance of the emulator's error, if it has one."""
        part, model, error = self.part, self.part.models[0], self.part.error
        residual = model.residual(part.data, mean)
        if has_student_margins(part):
            each = model.noise.log_densities(self.state.noise, model.layout, residual)
            return model.layout.total(each + model.log_constant(part.data)).sum()
        sizes = error.sizes(scale, jnp.log(scale) + log_factor if error.is_in_doubt else None)
        precision = Precision.of(self.filter, self.factors, sizes)
        own = model.log_likelihood(residual, precision, self.state, error)
        return own + model.log_constant(part.data).sum()

    def __call__(self, mean: Array, scale: Array) -> Float[Array, ""]:
        """With that factor integrated out."""
        if not self.part.error.is_in_doubt:
            return self.given(mean, scale, 0.0)
        each = jax.vmap(self.given, (None, None, 0))(mean, scale, _LOG_FACTORS)
        return jax.nn.logsumexp(each + jax.nn.log_softmax(-(_LOG_FACTORS**2) / 2))
