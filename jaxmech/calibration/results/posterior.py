"""The result of a calibration."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxmech import checks
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.meshes import off_mesh
from jaxmech.calibration.decisions import Plan
from jaxmech.calibration.experiment import Experiment
from jaxmech.calibration.inference.chains import Tuning
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.inference.driver import chain_mesh
from jaxmech.calibration.inference.exploration import exploring
from jaxmech.calibration.inference.problem import Problem, Sources
from jaxmech.calibration.inference.runners import EagerRunner
from jaxmech.calibration.inference.statistics import FitStatistics, fit_statistics
from jaxmech.calibration.likelihood.assembly import source_of
from jaxmech.calibration.results import forecast
from jaxmech.calibration.results.check import Check, verdict
from jaxmech.calibration.results.diagnostics import has_mixed, warn_of_sampling
from jaxmech.calibration.results.draws import Draws, Forms, draw, require_room
from jaxmech.calibration.results.experiment import ExperimentResult
from jaxmech.calibration.results.export import Export
from jaxmech.calibration.results.summary import Summary
from jaxmech.checks import KeyLike
from jaxmech.priors import Prior
from jaxmech.surrogate.base import AbstractEmulator
from jaxmech.surrogate.scores import Scores
from jaxmech.surrogate.wrapping import as_emulator

_MOST_PIECES, _FEWEST_DRAWS = 16, 300


def pieces(draws: int, fewest: int, until_mixed: bool) -> list[int]:
    """The draws between one judgement of the chains and the next. They add up to `draws`."""
    count = min(max(draws // max(_FEWEST_DRAWS, fewest), 1), _MOST_PIECES) if until_mixed else 1
    return [draws // count] * (count - 1) + [draws // count + draws % count]


class Posterior(eqx.Module):
    """Draws from `calibrate`, with all that is needed to go on but the emulator.

    `inputs`, `noise_variance` and `rho` hold every draw. `field` and `bias` hold those numbered
    `kept`, each in the shape of `data`, the field data as they were given.

    After `calibrate_jointly`, what belongs to one experiment comes as a tuple with an entry for
    each, and `experiments` shows them one at a time.
    """

    _problem: Problem
    _forms: Forms
    _draws: Draws
    _state: tuple[Chain, Tuning]
    _statistics: FitStatistics | None
    _keep: int = eqx.field(static=True)
    _shown: int | None = eqx.field(static=True)  # the one experiment that it shows, if not all
    _plan: Plan | None = eqx.field(static=True, default=None)

    def _results(self) -> list[ExperimentResult]:
        each = zip(self._problem.parts, self._forms, self._draws.parts, strict=True)
        results = [ExperimentResult(*parts, self._draws) for parts in each]
        return results if self._shown is None else [results[self._shown]]

    def _each(self, member: Callable[[ExperimentResult], Any]) -> Any:
        found = tuple(map(member, self._results()))
        return found if self._shown is None else found[0]

    @property
    def plan(self) -> Plan:
        """What was decided from the values, for `calibrate(..., plan=)` under `jit` or `vmap`."""
        if self._plan is None:
            raise ValueError(
                "This posterior was saved before plans were, so it has none. Call `calibrate` once "
                "on its data, with few `draws`, and take that result's `plan`."
            )
        return self._plan

    @property
    def experiments(self) -> tuple["Posterior", ...]:
        """The same draws, with the data, noise, field and bias of each experiment in turn."""
        return tuple(dataclasses.replace(self, _shown=k) for k in range(len(self._forms)))

    @property
    def inputs(self) -> Float[Array, "..."]:
        """(chains, draws, d), in the prior's order. An input that was held is a constant column."""
        return self._draws.inputs

    def by_name(self) -> dict[str, np.ndarray]:
        """Every draw of all chains as named columns, with the held inputs too."""
        self._require_single("`by_name`")
        if self._shown is None:
            return self._problem.inputs.by_name(self.inputs)
        return self._problem.parts[self._shown].inputs.by_name(self._own_columns(self.inputs))

    def _own_columns(self, x: Any) -> Any:
        """Of the shown experiment. Any column serves for an input that only it has, and holds."""
        own, names = self._problem.parts[self._shown or 0].inputs.prior.names, self.input_names
        return x[..., np.array([names.index(name) if name in names else 0 for name in own])]

    @property
    def prior(self) -> Prior:
        return self._problem.inputs.prior

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.prior.names

    @property
    def data(self) -> Any:
        """`(T, *space)`, or for `Observations` the values in the order of their rows."""
        return self._each(lambda result: result.shown(result.form.data, 0))

    @property
    def labels(self) -> Any:
        return self._each(lambda result: result.form.labels)

    @property
    def noise_variance(self) -> Any:
        """tau^2: (chains, draws, T), or (chains, draws, 1) if all times share one.

        Where outputs have levels of their own, a last axis follows, in the order of `summary`.
        """
        return self._each(lambda result: result.noise_variance)

    @property
    def rho(self) -> Any:
        """One over the range of the bias, (chains, draws); None unless it was sampled."""
        return self._each(lambda result: result.rho)

    @property
    def kept(self) -> Int[Array, "..."]:
        """The numbers, within each chain, of the draws that `field` and `bias` belong to."""
        return self._draws.kept

    @property
    def field(self) -> Any:
        """The simulator's output at the drawn inputs, `(chains, kept, *data.shape)`.

        It is drawn from the emulator, which the data do not change.
        """
        return self._each(lambda result: result.shown(result.field, 2))

    @property
    def bias(self) -> Any:
        """The bias in the data's units, in the shape of `field`; None if the model has none."""
        return self._each(lambda result: result.shown(result.bias, 2))

    @property
    def log_evidence(self) -> Float[Array, "..."] | None:
        """The log density of the data under the whole model and prior; None unless by `SMC`."""
        each = self._draws.log_evidences
        return None if each is None else jax.nn.logsumexp(each, axis=-1) - np.log(each.shape[-1])

    def score(self, key: KeyLike, emulator: Any, later_z: Any, level: float = 0.95) -> Scores:
        """Scores of the forecast of measurements that it has not seen, with bias and noise.

        `later_z` is in any form that `z` takes, and values that were in `z` are skipped. `emulator`
        is the one that was calibrated, and may be under a longer forcing.
        """
        checks.require_key(key)
        checks.require_level(level)
        self._require_single("`score`")
        if self._shown is None:
            raise ValueError("`score` takes one experiment. Use posterior.experiments[k].score.")
        (result,) = self._results()
        own, inputs = as_emulator(emulator, result.part.inputs.names), result.part.inputs
        if (
            own._extent.shape[1] != len(inputs.order)
            or math.prod(own.space) != result.form.run_size[1]
        ):
            raise ValueError(
                f"`emulator` has {own._extent.shape[1]} inputs and outputs of shape "
                f"{own._shape}, so it is not the one that this posterior was drawn with. Pass that."
            )
        later = forecast.read_later(own, later_z, result.form, result.part.models[-1].per_output)
        return forecast.score(key, own, result, later, level)

    def _where_to_run(self, key: Array) -> tuple["Posterior", "Posterior", Array]:
        """With wider draws, and with draws about the modes that are open; and whether any is."""
        *each, is_open = exploring(key, self._problem.inputs, self._state[1], self._draws.positions)
        wider, rivals = (eqx.tree_at(lambda own: own._draws.inputs, self, x) for x in each)
        return wider, rivals, is_open

    def _free_name(self, name: str) -> str:
        return self._free_name(f"{name}_") if name in self.input_names else name

    def _require_single(self, what: str) -> None:
        if self.inputs.ndim != 3:
            raise ValueError(
                f"{what} needs one posterior, but this holds a batch of {self.inputs.shape[:-3]}. "
                "Pick one with jax.tree.map(lambda leaf: leaf[i], posterior)."
            )

    def predictive(self, key: KeyLike, bias: bool = True) -> Any:
        """Draw new data in the shape of `field`: with noise of its kind, and bias if asked."""
        checks.require_key(key)
        self._require_single("`predictive`")
        keys: Any = iter(
            [key] if self._shown is not None else jax.random.split(key, len(self._forms))
        )
        return self._each(lambda result: result.shown(result.predictive(next(keys), bias), 2))

    def summary(self, level: float = 0.95) -> Summary:
        """Moments, medians, central intervals, R-hat and ESS of each input, the noise and rho.

        With one variance for each time, `noise_sd` is the geometric mean over observed times.
        """
        self._require_single("`summary`")
        draws = dict(
            zip(self.input_names, np.moveaxis(np.asarray(self.inputs), -1, 0), strict=True)
        )
        held = {name for j, name in enumerate(draws) if j not in self._problem.inputs.free}
        for k, result in enumerate(self._results()):
            for name, variable, values, is_held in result.summarised():
                which = ", ".join([str(k)] * (self._shown is None) + [variable] * bool(variable))
                name = self._free_name(f"{name}[{which}]" if which else name)
                draws[name], held = values, held | ({name} if is_held else set())
        ends = _quantiles(
            self.prior._independent, np.outer([1 - level, 1 + level], np.ones(self.prior.size)) / 2
        )
        widths = dict(zip(self.input_names, np.ptp(np.asarray(ends), axis=0), strict=True))
        inputs = self._problem.inputs
        scores = np.asarray(inputs.scores(self._draws.positions))
        latent = {self.input_names[inputs.free[k]]: scores[..., k] for k in inputs.discrete}
        return Summary.of(draws, held, level, widths, latent)

    def check(self) -> Check:
        """A printable verdict, with `ok` and a list of `problems`.

        It says whether the model reproduces the data, whether the posterior piles against the
        prior's edge, whether the data taught anything, and whether the emulator's error limits it.
        """
        self._require_single("`check`")
        statistics = self._statistics or fit_statistics(None, self._problem, self._state[0])
        variables = [form.variables for form in self._forms]
        return verdict(self._problem, variables, self._state[0], statistics, self._draws)

    def _whole_summary(self) -> Summary:
        return (dataclasses.replace(self, _shown=None) if self._forms[1:] else self).summary()

    def _warn(self, emulators: tuple[AbstractEmulator, ...]) -> None:
        warn_of_sampling(emulators, self._problem, self._draws, self._state, self._whole_summary())
        for problem in self.check().problems:
            checks.warn(problem)

    def _continued(
        self, key: Any, emulators: tuple, sources: Sources, more: list[int], least: int, **how: Any
    ) -> "Posterior":
        """With `more` pieces of draws, or until mixed after the `least`, and its statistics."""
        posterior, problem, keep = self, self._problem, self._keep
        chains, done = self.inputs.shape[:2]
        for number, draws in enumerate(more):
            asked = chains * (done + sum(more))
            if number >= least and has_mixed(posterior._whole_summary(), self.prior.size, asked):
                break
            own = jax.random.fold_in(key, posterior.inputs.shape[1])
            given = own, emulators, sources, problem, self._forms, posterior._state
            _, later, state = draw(*given, warmup=0, draws=draws, keep=keep, **how)
            whole = posterior._draws.then(later, keep)
            posterior = dataclasses.replace(self, _draws=whole, _state=state)
        statistics = fit_statistics(sources, problem, posterior._state[0])
        return dataclasses.replace(posterior, _statistics=statistics)

    @off_mesh
    def resume(
        self,
        key: KeyLike,
        emulator: Any,
        draws: int = 5000,
        *,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        until_mixed: bool = False,
    ) -> "Posterior":
        """Go on from the chains' last state, and return the old draws followed by the new.

        `emulator` is the emulator or function that was calibrated; after `calibrate_jointly`, the
        list of experiments or of their emulators. Use a new `key`. With `until_mixed`, `draws` is
        the most that are made.
        """
        checks.require_float64("Posterior.resume")
        checks.require_key(key)
        self._require_single("`resume`")
        if checks.is_traced(self):
            raise ValueError("`resume` cannot be traced. Under jit or vmap, raise `draws` instead.")
        draws, (count, done) = checks.require_count(draws, "draws"), self.inputs.shape[:2]
        problem, forms, mesh = self._problem, self._forms, chain_mesh(mesh, count)
        require_room(problem, forms, count, done + draws, 2 * self._keep)
        emulators, sources = self._same_emulators(emulator)
        more = pieces(draws, self._keep * problem.sampler.steps, until_mixed)
        runner = EagerRunner(progress)
        posterior = self._continued(key, emulators, sources, more, 1, mesh=mesh, runner=runner)
        posterior._warn(emulators)
        return posterior

    def _same_emulators(self, given: Any) -> tuple[tuple[AbstractEmulator, ...], Sources]:
        parts, chains, emulators = self._problem.parts, self._state[0], []
        given = given if isinstance(given, list | tuple) else [given] * len(parts)
        if len(given) != len(parts):
            raise ValueError(
                f"`emulator` lists {len(given)} experiments, but there were {len(parts)}."
            )
        for model, part, form in zip(given, parts, self._forms, strict=True):
            model = model.emulator if isinstance(model, Experiment) else model
            emulators.append(own := as_emulator(model, part.inputs.names))
            if (own.times, math.prod(own.space)) != form.run_size:
                raise ValueError(
                    f"`emulator` has outputs of shape {own._shape}, so it is not the one that this "
                    "posterior was drawn with. Pass that one, or call `calibrate` afresh."
                )
        sources = tuple(source_of(form, e) for form, e in zip(self._forms, emulators, strict=True))
        for now, before in zip(
            _means(sources, self._problem, chains.position), chains.means, strict=True
        ):
            slack = 1e-4 * np.fmax.reduce(np.abs(np.asarray(before)), axis=(0, 1))
            if (np.abs(np.asarray(now - before)) > slack).any() or (
                np.isnan(now) != np.isnan(before)
            ).any():
                raise ValueError(
                    "`emulator` predicts differently from the one that this posterior was drawn "
                    "with. Pass that one, or call `calibrate` afresh."
                )
        return tuple(emulators), sources

    def to_xarray(self) -> Any:
        """A Dataset of each input, `noise_variance`, `bias_rho`, `field`, `bias` and `z`.

        After `calibrate_jointly`, each name but the inputs' ends in its experiment's number.
        """
        return self._export().to_xarray()

    def to_arviz(self) -> Any:
        """The draws for ArviZ. The groups of fields and of measurements hold only the `kept` ones.

        `field` and `bias` are in `predictions`. `log_likelihood` has each measurement's density
        given all the others, so `az.loo` leaves out one measurement, and not its neighbours.
        """
        return self._export().to_arviz()

    def _export(self) -> Export:
        self._require_single("An export")
        return Export(self.input_names, self._results(), self._shown is None, self._free_name)

    @checks.printed
    def __repr__(self) -> str:
        if not isinstance(self.inputs, jax.Array):
            return f"Posterior of {', '.join(self.input_names)}"
        *batch, chains, draws, _ = self.inputs.shape
        if batch:
            return f"Posteriors in a batch of {tuple(batch)}: {chains} chains of {draws:,} draws"
        models = [part.models[-1] for part in self._problem.parts]
        count, bias = sum(int(model.layout.observed.sum()) for model in models), models[0].bias
        which = f", with {'no' if bias is None else 'a modular' if bias.modular else 'a'} bias"
        which = which if len(models) == 1 else f" in {len(models)} experiments"
        return (
            f"Posterior from {count:,} observations{which}: {chains} chains of {draws:,} draws\n"
            f"{self.summary()}"
        )


_quantiles = quick_jit(Prior.from_unit)


@quick_jit
def _means(sources: Sources, problem: Problem, positions: Array) -> tuple[Array, ...]:
    return jax.vmap(lambda position: problem.means(sources, position))(positions)
