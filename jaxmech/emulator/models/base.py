"""What every model of the simulator's dynamics offers to the emulator."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import column_scale
from jaxmech.gp.folds import Folds
from jaxmech.gp.kriging import AbstractKriging, krige
from jaxmech.gp.tuning import Tuner, gram, refitted

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Trend(eqx.Module):
    """Learnt dynamics that run free from the inputs, and from a series if they were given one.

    `kriging` says how far an input is from the training runs, as these dynamics see it.
    """

    kriging: AbstractVar[AbstractKriging]

    @abc.abstractmethod
    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        """The outputs at each input."""

    @abc.abstractmethod
    def select(self, columns: np.ndarray) -> "Trend":
        """The same dynamics, giving only these outputs."""


class Averaged(Trend):
    """The average of trends whose hyperparameters were tuned on different runs."""

    stacked: Trend

    @classmethod
    def of(cls, trends: list[Trend]) -> "Averaged":
        return cls(_stack(trends))

    @property
    def trends(self) -> list[Trend]:
        count = len(jax.tree.leaves(self.stacked)[0])
        return [jax.tree.map(lambda leaf, k=k: leaf[k], self.stacked) for k in range(count)]

    @property
    def kriging(self) -> AbstractKriging:
        return self.trends[0].kriging

    def path(self, x: Float[Array, "M d"]) -> Float[Array, "M T S"]:
        paths = jax.vmap(lambda trend: trend.path(x))(self.stacked)
        # XLA is slow at a mean over a short axis.
        return functools.reduce(jnp.add, paths) / len(paths)

    def select(self, columns: np.ndarray) -> "Averaged":
        return Averaged(jax.vmap(lambda trend: trend.select(columns))(self.stacked))


@quick_jit
def _stack(trends: list[Trend]) -> Trend:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trends)


class Dynamics(eqx.Module):
    """A kind of regressors from which a `Trend` is learnt."""

    # Whether the outputs may be put on a learnt scale first.
    takes_any_scale: ClassVar[bool] = True
    takes_padding: ClassVar[bool] = False

    def obstacle(self, runs: int, times: int, outputs: int, inputs: int) -> str | None:
        """Why these regressors cannot serve data of this size, if they cannot."""
        return None

    @abc.abstractmethod
    def learn(
        self,
        tuner: Tuner,
        y: Float[Array, "N T S"],
        tuned: Trend | None = None,
        varying_start: bool = True,
    ) -> tuple[Trend, Float[Array, "n T S"]]:
        """The trend, and its free-running path for each held-out run with that run left out.

        The hyperparameters of a `tuned` trend are kept, or serve as a start.
        """


class Start(eqx.Module):
    """The state at time 0, which may depend on the inputs."""

    kriging: AbstractKriging
    states: Float[Array, "N k"]

    def __call__(self, x: Float[Array, "M d"]) -> Float[Array, "M k"]:
        return self._weigh(self.kriging.weights(x))

    def left_out(self, folds: Folds) -> Float[Array, "n k"]:
        return self._weigh(self.kriging.left_out(folds)[0])

    def _weigh(self, weights: Array) -> Array:
        return self.states[:1] + krige(weights, self.states - self.states[:1])


@quick_jit
def _start_products(y: Float[Array, "N T S"]) -> Array:
    return gram((y[:, 0] - y[:1, 0]) / column_scale(y)[None])


def start_kriging(tuner: Tuner, y: Array, tuned: Start | None, varies: bool) -> AbstractKriging:
    """Kriging for the initial state, which is usually far smoother than the later ones."""
    if tuned is not None:
        return refitted(tuned.kriging, tuner, y[:, 0])
    return tuner.committee(_start_products(y)) if varies else tuner.plain()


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
