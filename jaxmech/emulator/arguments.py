"""Turning the arguments of `fit` into checked parts of a model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmech import checks, dlm
from jaxmech.data.arrays import as_float_array
from jaxmech.dlm.model import as_covariances, as_matrices
from jaxmech.emulator.lags.episodes import Episodes
from jaxmech.emulator.lags.model import Lags, LagSettings
from jaxmech.emulator.models.base import Dynamics
from jaxmech.emulator.models.custom import Regressors
from jaxmech.emulator.models.fidelity import Base
from jaxmech.gp.tuning import KernelSettings
from jaxmech.kernels import Kernel, Matern, StationaryKernel
from jaxmech.surrogate.scales import Transform

_WIDEST_KERNEL_BLOCK = 128


def read_regressors(
    regressors: Any, space: tuple[int, ...]
) -> tuple[Lags, tuple[Dynamics, ...] | None, bool]:
    """The linear lags, the other candidates (None for the defaults), and whether one is pinned."""
    if regressors is None:
        return Lags(2), None, False
    several = isinstance(regressors, list | tuple)
    lags, dynamics = Lags(2), []
    for item in regressors if several else [regressors]:
        if callable(item) and not isinstance(item, type):
            item = Regressors(item)
        if isinstance(item, Lags):
            lags = item
        elif isinstance(item, Dynamics):
            dynamics.append(item.on(space) if isinstance(item, Regressors) else item)
        else:
            raise TypeError(
                f"`regressors` holds {item!r}. Give Lags(order), FlowMap(), RateLaw(), Fronts(), a "
                "function of (lags, x, t), a list of these to choose among, or None."
            )
    return lags, tuple(dynamics), bool(dynamics) and not several


def read_kernel(kernel: Any, inputs: int, used: tuple[int, ...]) -> StationaryKernel:
    """The kernel over the inputs that are used."""
    if not isinstance(kernel, StationaryKernel):
        raise TypeError(
            f"`kernel` is {kernel!r}. Give Matern(), SquaredExponential() or Exponential()."
        )
    if kernel.range is None or kernel.range.size == 1:
        return kernel
    if kernel.range.size != inputs:
        raise ValueError(
            f"`kernel` has {kernel.range.size} ranges but `x` has {inputs} inputs. Give one range, "
            "or one for each input."
        )
    return kernel.with_range(kernel.range[np.array(used)])


def read_nugget(nugget: Any) -> Float[Array, ""] | None:
    if nugget is None:
        return None
    value = as_float_array(nugget, "nugget")
    if value.ndim or checks.found(~((0 <= value) & (value < np.inf))):
        raise ValueError(f"`nugget` must be one number, zero or more, but is {nugget!r}.")
    return value


def read_episodes(
    episodes: Any, shape: tuple[int, ...], space: tuple[int, ...], columns: Any
) -> Episodes:
    """Episodes as asked for, or as wide as a given column covariance, or else chosen by size."""
    runs, _, locations = shape
    chosen = Episodes.choose(runs, locations, space[-1] if space else 1)
    if episodes is None:
        whole = isinstance(columns, Kernel) and locations <= _WIDEST_KERNEL_BLOCK
        width = locations if whole else chosen.columns
        episodes = chosen.rows, columns.size if isinstance(columns, dlm.Columns) else width
    if not isinstance(episodes, tuple | list) or len(episodes) != 2:
        raise ValueError(
            f"`episodes` is {episodes!r}. Give a pair (runs, locations), the size of one block."
        )
    rows, width = (checks.require_count(size, "episodes") for size in episodes)
    return Episodes(runs, locations, min(rows, runs), min(width, locations))


def read_columns(columns: Any, width: int, scale: float) -> tuple[dlm.Columns, Kernel | None]:
    """The prior of the column covariance, and the spatial kernel if it is sigma^2 R."""
    identity = np.eye(width)
    if columns is dlm.ScaledCorrelation or isinstance(columns, Kernel):
        kernel = columns if isinstance(columns, Kernel) else Matern()
        return dlm.ScaledCorrelation(2.0, scale, identity), kernel
    defaults = {
        dlm.InverseWishart: (width + 2.0, scale * identity),
        dlm.Diagonal: (2.0, np.full(width, scale)),
        dlm.Known: (identity,),
    }
    if isinstance(columns, type) and columns in defaults:
        return columns(*defaults[columns]), None
    if not isinstance(columns, dlm.Columns):
        raise TypeError(
            f"`columns` is {columns!r}. Give dlm.InverseWishart, dlm.Diagonal or dlm.Known (the "
            "class for a default prior, or an instance), or a spatial kernel such as Matern()."
        )
    if columns.size != width:
        raise ValueError(
            f"`columns` covers {columns.size} locations, but an episode has {width}. Make the two "
            "agree, or leave `episodes` out."
        )
    return columns, None


def read_transform(transform: Any) -> Transform | None:
    if not isinstance(transform, Transform | None):
        raise TypeError(
            f"`transform` is {transform!r}. Give Log(), Sqrt(), Logit(low, high) or Identity(), or "
            "leave it out to have the scale learnt."
        )
    return transform


class Settings(eqx.Module):
    """What the user pinned of the lag model, of its `spatial` kernel, and of the inputs' kernel;
    and any `base`.
    """

    lags: LagSettings
    spatial: Kernel | None
    kernel: KernelSettings
    base: Base | None = None


class LagArguments(NamedTuple):
    """What was asked of the lag model. `scale` is that of a default prior on its columns."""

    columns: Any
    episodes: Any
    G: Any
    W: Any
    M0: Any
    amplitude: float
    scale: float

    @property
    def is_laid_out(self) -> bool:
        """Whether the user's own matrices or blocks are laid out for every cell."""
        matrices = any(np.ndim(part) for part in (self.G, self.W, self.M0))
        return matrices or isinstance(self.columns, dlm.Columns) or self.episodes is not None

    def read(
        self, lags: Lags, shape: tuple[int, ...], space: tuple[int, ...], candidates: int
    ) -> tuple[LagSettings, Kernel | None]:
        """The fixed parts of the dynamic linear model, and the kernel of R if it has one."""
        episodes = read_episodes(self.episodes, shape, space, self.columns)
        self._require_room(lags, episodes, shape[1], candidates)
        columns, spatial = read_columns(self.columns, episodes.columns, self.scale)
        size, G, W = lags.order * episodes.columns, self.G, self.W

        def is_number(value: Any, number: int) -> bool:
            return value is None or (isinstance(value, int | float) and value == number)

        settings = LagSettings(
            lags,
            columns,
            None
            if is_number(G, 1)
            else jnp.asarray(as_matrices(G, "G", (size, size), number=True)),
            None if is_number(W, 0) else jnp.asarray(as_covariances(W, "W", size, semi=True)),
            jnp.asarray(as_covariances(self.M0, "M0", size, semi=True)),
            jnp.asarray(self.amplitude, dtype=float),
            episodes,
        )
        return settings, spatial

    def _require_room(self, lags: Lags, episodes: Episodes, times: int, candidates: int) -> None:
        """Refuse a fit that cannot fit in memory, and name the setting that would help."""
        runs, size = episodes.runs, lags.order * episodes.columns
        steps = (self.G is not None or self.W is not None) * episodes.count * times
        needs = {
            "Give narrower `episodes`, such as (40, 50), or leave `W` and `G` out.": 10 * size**2
            + steps * (size + episodes.rows) * (episodes.columns + episodes.rows),
            "Use fewer runs: kriging holds several matrices of runs by runs.": 60 * runs**2,
            "Thin the times or locations of `y`, or pin `regressors=Lags(1)`.": (
                12 + 4 * candidates
            )
            * (runs * times * episodes.locations),
        }
        checks.require_memory(
            8 * sum(needs.values()), "This fit", max(needs, key=needs.__getitem__)
        )
