"""What every model of the simulator's dynamics offers to the emulator."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.kriging.warp import Warp
from jaxmech.emulator.kriging.weights import Kriging, gram, krige, spread_subset, tune
from jaxmech.emulator.scaling import column_scale
from jaxmech.kernels import Matern

_MOST_JUDGED_RUNS = 100


def judged_runs(runs: int) -> np.ndarray:
    """The runs that are left out, one at a time, to judge a model."""
    return spread_subset(runs, _MOST_JUDGED_RUNS)


class Trend(eqx.Module):
    """Learnt dynamics that run free from the inputs alone.

    `kriging` says how far an input is from the training runs, as these dynamics see it.
    """

    kriging: eqx.AbstractVar[Kriging]

    @abc.abstractmethod
    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        """The outputs at each input."""

    @abc.abstractmethod
    def select(self, columns: np.ndarray) -> "Trend":
        """The same dynamics, giving only these outputs."""


class Dynamics(eqx.Module):
    """A kind of regressors from which a `Trend` is learnt."""

    def obstacle(self, runs: int, times: int, outputs: int, inputs: int) -> str | None:
        """Why these regressors cannot serve data of this size, if they cannot."""
        return None

    def is_promising(self, y: Float[Array, "N T S"]) -> bool:
        """A quick look, which may save an eager `fit` the time of trying them."""
        return True

    @abc.abstractmethod
    def learn(
        self, x: Float[Array, "N d"], y: Float[Array, "N T S"], tuned: Trend | None = None
    ) -> tuple[Trend, Float[Array, "n T S"]]:
        """The trend, and its free-running path for each judged run with that run left out.

        The hyperparameters of a `tuned` trend are kept, or serve as a start.
        """


class Start(eqx.Module):
    """The state at time 0, which may depend on the inputs."""

    kriging: Kriging
    states: Float[Array, "N k"]

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, "M k"]:
        return self._weigh(self.kriging.weights(x))

    def left_out(self) -> Float[Array, "n k"]:
        return self._weigh(self.kriging.left_out(judged_runs(len(self.states)))[0])

    def _weigh(self, weights: Array) -> Array:
        return self.states[:1] + krige(weights, self.states - self.states[:1])


@quick_jit
def _start_products(y: Float[Array, "N T S"]) -> Array:
    return gram((y[:, 0] - y[:1, 0]) / column_scale(y)[None])


def start_kriging(x: Array, y: Array, tuned: Start | None) -> Kriging:
    """Kriging for the initial state, which is usually far smoother than the later ones."""
    return tune(x, _start_products(y)) if tuned is None else tuned.kriging.moved_to(x)


def state_bounds(states: Float[Array, "N T k"], margin: float) -> Float[Array, "2 k"]:
    """The training states' range plus a margin. A roll-out kept within it cannot blow up."""
    low, high = states.min(axis=(0, 1)), states.max(axis=(0, 1))
    return jnp.stack([low - margin * (high - low), high + margin * (high - low)])


def confine(state: Float[Array, " k"], bounds: Float[Array, "2 k"]) -> Float[Array, " k"]:
    """The nearest state within bounds; their middle stands in for NaN."""
    return jnp.where(jnp.isnan(state), bounds.mean(axis=0), jnp.clip(state, bounds[0], bounds[1]))


def lagged(states: Float[Array, "N T k"], order: int) -> Float[Array, "N steps order k"]:
    """The states before each of times 1..T-1, the latest first. Earlier times repeat time 0."""
    times = np.arange(states.shape[1] - 1)[:, None] - np.arange(order)
    return states[:, np.maximum(times, 0)]


def roll_out(
    advance: Callable[[Array, Array], Array],
    start: Float[Array, " k"],
    bounds: Float[Array, "2 k"],
    times: int,
    order: int = 1,
) -> Float[Array, "T k"]:
    """Run `advance(lags, time)` free from `start`."""

    def step(lags: Array, time: Array) -> tuple[Array, Array]:
        state = confine(advance(lags, time), bounds)
        return jnp.concatenate([state[None], lags[:-1]]), state

    _, states = jax.lax.scan(step, jnp.tile(start[None], (order, 1)), jnp.arange(1, times))
    return jnp.concatenate([start[None], states])


def plain_kriging(x: Float[Array, "N d"]) -> Kriging:
    """A measure of distance from the runs, for dynamics that learn no ranges of their own."""
    straight = Warp.straight(x)
    return Kriging.over(x, straight.bent(straight.evening_bend(x)), Matern().with_range(2.0), 1e-8)
