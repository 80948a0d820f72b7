"""What each wave of runs showed, and whether another would change the posterior."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration import Posterior
from jaxmech.calibration.inference.conditional import Chain
from jaxmech.calibration.likelihood.part import Part
from jaxmech.calibration.likelihood.residuals import Nuisance
from jaxmech.emulator import Emulator
from jaxmech.surrogate.matching import failing_share

_SMALL_SHARE = 0.2  # which widens an interval by 12%
_SMALL_MOVE, _CHANCE_MOVE = 0.2, 3.0  # in sds; the second over the root of the ESS
_LEAST_ESS = 40
_LEAST_HELD, _MOST_FAILING = 0.7, 0.1
_QUANTILES = np.linspace(0.02, 0.98, 49)


class Wave(NamedTuple):
    """The state after so many new `runs` in all, of which this wave's `failed`.

    `held` is the share of this wave's outputs that lay in the 95% intervals predicted for them.
    `moved` is how far the input that moved most did, in its sds. `share` is the emulator's part of
    the posterior's variance, in the direction where that is largest, or of the residuals' if that
    is more. `doubt` says why more runs may change the posterior, and is empty if they would not.
    `interval` has each input's central 95%.
    """

    runs: int
    failed: int
    held: float
    moved: float
    share: float
    doubt: str
    interval: Float[np.ndarray, "2 d"]


def share_held(emulator: Emulator, x: Array, y: Array) -> float:
    """Of the outputs that are there and in doubt."""
    prediction, truth = emulator._bare().predict(x), np.asarray(y)
    low, high = map(np.asarray, prediction.interval(0.95))
    counted, slack = np.isfinite(truth) & (high > low), 1e-9 * np.abs(truth)
    held = (low - slack <= truth) & (truth <= high + slack)
    return float(held[counted].mean()) if counted.any() else np.nan


def _draws(posterior: Posterior) -> np.ndarray:
    return np.asarray(posterior.inputs).reshape(-1, posterior.prior.size)


def _moved(before: np.ndarray, after: np.ndarray) -> float:
    """The Wasserstein distance between each input's marginals."""
    gaps = np.subtract(*(np.quantile(own, _QUANTILES, axis=0) for own in (before, after)))
    free = np.ptp(after, axis=0) > 0
    return float(np.max(np.abs(gaps).mean(axis=0)[free] / after.std(axis=0)[free], initial=0))


@quick_jit
def _share_of_residuals(part: Part, chains: Chain) -> Array:
    model, error = part.models[0], part.error
    patterned = jnp.sum(error.loadings**2, axis=0)

    def of_chain(state: Nuisance, scale: Array) -> Array:
        rest = model.spread(state, error) ** 2 - patterned - error.remainder
        own = scale * patterned + error.remainder
        return jnp.mean(own / (own + rest), where=model.layout.observed)

    return jax.vmap(of_chain)(chains.nuisance[0][0], chains.scales[:, 0]).mean()


def _emulators_share(emulator: Emulator, posterior: Posterior) -> float:
    """A stochastic simulator's own noise is left out, since no run lessens it."""
    assert posterior._statistics is not None
    with_error, without, _ = np.asarray(posterior._statistics.curvatures)
    share = 1 - scipy.linalg.eigvalsh(with_error, without)[0]
    # A learnt noise grows to cover a poor emulator's misfit, and then the data seem to say nothing.
    share = max(share, float(_share_of_residuals(posterior._problem.parts[0], posterior._state[0])))
    x = posterior._problem.inputs.completed(posterior.inputs[:, -1])
    return float(share * (1 - np.median(emulator._bare()._noise_share(x))))


def judged(
    emulator: Emulator,
    posterior: Posterior,
    before: Posterior | None,
    runs: int,
    failed: int,
    held: float,
) -> Wave:
    draws, inputs, rivals = _draws(posterior), posterior._problem.inputs, posterior._state[1].rivals
    moved = np.nan if before is None else _moved(_draws(before), draws)
    share = _emulators_share(emulator, posterior)
    ess = np.nanmin(posterior.summary().ess[: inputs.prior.size])
    doubts = {
        "the posterior lies where runs fail": failing_share(emulator, inputs, draws)
        > _MOST_FAILING,
        "the emulator's error still widens the posterior": share > _SMALL_SHARE,
        "another mode is not ruled out": rivals is not None and np.any(np.asarray(rivals.open)),
        "no new run has tested it": np.isnan(held),
        # Errors that are larger than predicted do no harm, so long as they are still trifling.
        "the last runs were not as predicted": held < _LEAST_HELD and share > _SMALL_SHARE / 10,
        "the chains mix too slowly to tell": not ess > _LEAST_ESS,
        "the last runs moved it": moved > _SMALL_MOVE + _CHANCE_MOVE / max(ess, 1) ** 0.5,
    }
    doubt = next((words for words, holds in doubts.items() if holds), "")
    return Wave(runs, failed, held, moved, share, doubt, np.quantile(draws, [0.025, 0.975], axis=0))


class Refinement(eqx.Module):
    """The final emulator and posterior, and the new runs in order; a failed one is NaN.

    `waves` has what each batch of them showed.
    """

    emulator: Emulator
    posterior: Posterior
    inputs: Float[Array, "runs d"]
    outputs: Float[Array, "runs ..."]
    waves: tuple[Wave, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether more runs would leave the posterior as it is."""
        return bool(self.waves) and not self.waves[-1].doubt

    def __repr__(self) -> str:
        shown = lambda value, form: "-" if np.isnan(value) else format(value, form)
        verdict = "converged, so more runs would change nothing"
        if not self.converged:
            verdict = "not converged" + "".join(f", since {own.doubt}" for own in self.waves[-1:])
        lines = [
            f"Refinement with {len(self.inputs)} new runs: {verdict}",
            "wave  runs  failed  as predicted  moved, sds  emulator's share",
            *(
                f"{k:4}{own.runs:6}{own.failed:8}{shown(own.held, '.0%'):>14}"
                f"{shown(own.moved, '.2f'):>12}{own.share:18.0%}"
                for k, own in enumerate(self.waves)
            ),
        ]
        return "\n".join([*lines, repr(self.posterior)])
