"""The result of a calibration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech.calibration.mcmc.chains import Chain, Tuning
from jaxmech.calibration.mcmc.driver import chain_mesh
from jaxmech.calibration.model.noise import KnownNoise
from jaxmech.calibration.model.observations import evaluate, require_same_shape
from jaxmech.calibration.model.problem import Problem, Sites
from jaxmech.calibration.results.diagnostics import warn_of_doubts
from jaxmech.calibration.results.draws import Draws, draw, require_room
from jaxmech.calibration.results.summary import Summary
from jaxmech.data import export
from jaxmech.data.labels import Labels
from jaxmech.emulator.base import EmulatorLike, as_emulator
from jaxmech.priors import Prior

_KEPT = "chain", "kept_draw"


class Posterior(eqx.Module):
    """Draws from `calibrate`, with all that is needed to go on but the emulator.

    `inputs`, `noise_variance` and `rho` hold every draw. `field` and `bias` hold those numbered
    `kept`, each in the shape of `data`, the field data as they were given.
    """

    data: Float[Array, "T *space"]
    labels: Labels | None
    _draws: Draws
    _problem: Problem
    _sites: Sites
    _state: tuple[Chain, Tuning]
    _keep: int = eqx.field(static=True)

    @property
    def inputs(self) -> Float[Array, "..."]:
        """(chains, draws, d), in the prior's order. An input that was held is a constant column."""
        return self._draws.inputs

    def by_name(self) -> dict[str, np.ndarray]:
        """Every draw of all chains as named columns, with the held inputs too."""
        self._require_single("`by_name`")
        return self._problem.inputs.by_name(self.inputs)

    @property
    def prior(self) -> Prior:
        return self._problem.inputs.prior

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.prior.names

    @property
    def noise_variance(self) -> Float[Array, "..."]:
        """tau^2: (chains, draws, T), or (chains, draws, 1) if all times share one."""
        return self._draws.variance

    @property
    def rho(self) -> Float[Array, "..."] | None:
        """One over the range of the bias, (chains, draws); None unless it was sampled."""
        return self._draws.rho

    @property
    def kept(self) -> Int[Array, "..."]:
        """The draws that `field` and `bias` belong to, as in `inputs[:, kept]`."""
        return self._draws.kept

    def _unflatten(self, fields: Array) -> Array:
        batch = self.inputs.ndim - 3  # axes that a vmap over calibrations has added
        return fields.reshape(*fields.shape[:-1], *self.data.shape[batch + 1 :])

    @property
    def field(self) -> Float[Array, "..."]:
        """The simulator's output at the drawn inputs, (chains, kept, T, *space)."""
        return self._unflatten(self._draws.field)

    @property
    def bias(self) -> Float[Array, "..."] | None:
        """The bias, (chains, kept, T, *space); None if the model has none."""
        return None if self._draws.bias is None else self._unflatten(self._draws.bias)

    def _free_name(self, name: str) -> str:
        return self._free_name(f"{name}_") if name in self.input_names else name

    def _require_single(self, what: str) -> None:
        if self.inputs.ndim != 3:
            raise ValueError(
                f"{what} needs one posterior, but this holds a batch of {self.inputs.shape[:-3]}. "
                "Pick one with jax.tree.map(lambda leaf: leaf[i], posterior)."
            )

    def predictive(self, key: checks.KeyLike, bias: bool = True) -> Float[Array, "..."]:
        """Draw new field data, (chains, kept, T, *space): field plus noise, and bias if asked."""
        checks.require_key(key)
        self._require_single("`predictive`")
        fields = self._draws.field
        if bias and self._draws.bias is not None:
            fields = fields + self._draws.bias
        sd = jnp.sqrt(self.noise_variance[:, self.kept, :, None])
        return self._unflatten(fields + sd * jax.random.normal(key, fields.shape))

    def summary(self, level: float = 0.95) -> Summary:
        """Moments, medians, central intervals, R-hat and ESS of each input, the noise and rho.

        With one variance for each time, `noise_sd` is the geometric mean over observed times.
        """
        self._require_single("`summary`")
        model, inputs = self._problem.models[-1], np.asarray(self.inputs)
        draws = {name: inputs[..., j] for j, name in enumerate(self.input_names)}
        free = self._problem.inputs.free
        held = {name for j, name in enumerate(self.input_names) if j not in free}

        variance = np.asarray(self.noise_variance)
        if variance.shape[-1] > 1:
            variance = variance[..., np.asarray(model.observed).any(axis=1)]
        if isinstance(model.noise, KnownNoise):
            held.add(self._free_name("noise_sd"))
        draws[self._free_name("noise_sd")] = np.exp(np.log(variance).mean(axis=-1) / 2)
        if self.rho is not None:
            draws[self._free_name("bias_rho")] = np.asarray(self.rho)
        return Summary.of(draws, held, level)

    def resume(
        self,
        key: checks.KeyLike,
        emulator: EmulatorLike,
        draws: int = 5000,
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Go on from the chains' last state, and return the old draws followed by the new.

        `emulator` is the emulator or function that was calibrated. Use a new `key`.
        """
        checks.require_float64("Posterior.resume")
        checks.require_key(key)
        self._require_single("`resume`")
        if checks.is_traced(self):
            raise ValueError("`resume` cannot be traced. Under jit or vmap, raise `draws` instead.")
        draws = checks.require_count(draws, "draws")
        problem, sites, chains = self._problem, self._sites, self._state[0]
        count, done = self.inputs.shape[:2]
        mesh = chain_mesh(mesh, count)
        require_room(problem, sites, count, done + draws, 2 * self._keep)
        emulator = as_emulator(emulator, problem.inputs.names)
        require_same_shape(emulator, problem, sites)
        source = sites.source(emulator, sites.used)
        means, before = np.asarray(evaluate(source, problem.inputs, chains.position)), chains.mean
        if not np.allclose(means, before, 0, 1e-4 * np.nanmax(np.abs(before)), equal_nan=True):
            raise ValueError(
                "`emulator` predicts differently from the one that this posterior was drawn with. "
                "Pass that one, or call `calibrate` afresh."
            )
        later, state = draw(
            jax.random.fold_in(key, done),
            emulator,
            source,
            problem,
            sites,
            self._state,
            warmup=0,
            draws=draws,
            keep=self._keep,
            mesh=mesh,
            show_progress=progress,
        )
        joined = self._draws.then(later, self._keep)
        posterior = Posterior(self.data, self.labels, joined, problem, sites, state, self._keep)
        warn_of_doubts(emulator, problem.inputs, joined, state, posterior.summary())
        return posterior

    def _datasets(self) -> tuple[Any, Any, Any]:
        """The draws of every iteration, the thinned fields, and the data."""
        self._require_single("An export")
        each, dims = ("chain", "draw"), export.field_dims(self.labels, self.data.ndim)
        variance = np.asarray(self.noise_variance)
        shared = variance.shape[-1] == 1
        inputs = np.moveaxis(np.asarray(self.inputs), -1, 0)
        draws: dict[str, Any] = {
            n: (each, x) for n, x in zip(self.input_names, inputs, strict=True)
        }
        noise = (each, variance[..., 0]) if shared else ((*each, dims[0]), variance)
        draws |= {self._free_name("noise_variance"): noise}
        draws |= {self._free_name("bias_rho"): (each, self.rho)}
        fields = {}
        for name, values in {"field": self.field, "bias": self.bias}.items():
            fields |= export.field_variables(self._free_name(name), values, _KEPT, self.labels)
        data = export.field_variables(self._free_name("z"), self.data, (), self.labels)
        return (
            export.to_dataset(draws, self.labels),
            export.to_dataset(fields, self.labels).assign_coords(kept_draw=np.asarray(self.kept)),
            export.to_dataset(data, self.labels),
        )

    def to_xarray(self) -> Any:
        """A Dataset of each input, `noise_variance`, `bias_rho`, `field`, `bias` and `z`."""
        draws, fields, data = self._datasets()
        return draws.assign(fields).assign(data)

    def to_arviz(self) -> Any:
        """The draws for ArviZ. The thinned `field` and `bias` are in the group `predictions`."""
        draws, fields, data = self._datasets()
        fields = fields.rename(kept_draw="draw")
        return export.to_arviz(posterior=draws, predictions=fields, observed_data=data)

    def __repr__(self) -> str:
        if not isinstance(self.inputs, jax.Array) or checks.is_traced(self):
            return f"Posterior of {', '.join(self.input_names)}"
        *batch, chains, draws, _ = self.inputs.shape
        if batch:
            return f"Posteriors in a batch of {tuple(batch)}: {chains} chains of {draws:,} draws"
        model = self._problem.models[-1]
        bias = "no" if model.bias is None else "a modular" if model.bias.modular else "a"
        return (
            f"Posterior from {int(model.observed.sum()):,} observations, with {bias} bias: "
            f"{chains} chains of {draws:,} draws\n{self.summary()}"
        )
