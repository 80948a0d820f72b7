"""The discrepancy between simulator and field: its correlation in space, and the paper's walk."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmech import checks
from jaxmech._numerics import linalg
from jaxmech._numerics.compiling import quick_jit
from jaxmech._numerics.units import masked_variance
from jaxmech.calibration.decisions import Policy
from jaxmech.calibration.likelihood.layout import ObservationLayout
from jaxmech.calibration.likelihood.noise import Number
from jaxmech.calibration.likelihood.steps import Steps
from jaxmech.kernels import Exponential, Kernel, StationaryKernel
from jaxmech.priors import LogNormal, Marginal

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

# Sensors may coincide, and a smooth kernel is singular to rounding.
_NUGGET = 1e-8
_NEIGHBOURS = 48  # sites

# Their coordinates and their groups.
Sites = tuple[Array, Any]


@quick_jit
def typical_log_rho(
    places: Float[Array, "S k"], counted: Bool[Array | np.ndarray, " S"]
) -> Float[Array, ""]:
    """The log of one over half the typical distance between the places that are `counted`."""
    variance = masked_variance(places, counted[:, None]).sum() / 2
    apart = jnp.any(counted[:, None] & (places != places[jnp.argmax(counted)][None]))
    return -jnp.log(jnp.where(apart, variance, 1.0)) / 2


def read_correlation(kernel: Any, rho: Any) -> tuple[Kernel, Marginal | None]:
    """The kernel, with any range that `rho` holds; and any prior of rho."""
    kernel = Exponential() if kernel is None else kernel
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"`kernel` must be a kernel such as Exponential() or Matern(), but is {kernel!r}."
        )
    if rho is not None and kernel.range is not None:
        raise ValueError("`rho` is one over the kernel's `range`. Give only one of the two.")
    if isinstance(rho, Marginal):
        checks.refuse(
            rho.from_normal(-6.0) <= 0,
            f"`rho` must be positive, but its prior {rho} allows negative values. Use a "
            "LogNormal, or a Uniform on positive numbers.",
        )
    elif rho is not None:
        return kernel.with_range(1 / checks.require_positive(rho, "rho")), None
    return kernel, rho


class AbstractBias(eqx.Module):
    """A Gaussian process that is Markov in time, with the correlation U between locations."""

    kernel: AbstractVar[Kernel]
    rho: AbstractVar[Marginal | None]
    modular: AbstractVar[bool]
    exact: AbstractVar[bool]

    @abc.abstractmethod
    def in_time(self, variance: Array, layout: ObservationLayout, fading: Any) -> Steps:
        """Its law on the layout's rows, from the noise's variance at each stored time."""

    @abc.abstractmethod
    def over(self, gaps: Array, fading: Any) -> Steps:
        """Across gaps of so many steps, for a noise variance of one. Arrays broadcast."""

    def for_data(self, log_rho: Float[Array, ""] | None) -> "AbstractBias":
        """This bias with its defaults filled in, from `typical_log_rho`; None for a lone site."""
        if self.rho is not None or self.kernel.range is not None:
            return self
        if log_rho is None:
            return eqx.tree_at(lambda bias: bias.kernel, self, self.kernel.with_range(1.0))
        prior = LogNormal(log_rho if isinstance(self.kernel, StationaryKernel) else 0.0, 1.0)
        return eqx.tree_at(lambda bias: bias.rho, self, prior, is_leaf=lambda v: v is None)

    def kernel_at(self, position: Float[Array, ""]) -> Kernel:
        """The kernel when rho is at the given standard normal coordinate of its prior."""
        if self.rho is None:
            return self.kernel
        return self.kernel.with_range(1 / self.rho.from_normal(position))

    def correlation(
        self, position: Float[Array, ""], a: Sites, b: Sites | None = None
    ) -> Float[Array, "n m"]:
        """U, which is zero between groups. Among one set of sites, it is made safe to factor."""
        (places, group), (other_places, other_group) = a, b or a
        U = self.kernel_at(position).matrix(places, other_places)
        U = jnp.where(group[:, None] == other_group[None], U, 0)
        return U + _NUGGET * jnp.eye(len(U)) if b is None else U

    def extend(
        self,
        key: Array,
        path: Float[Array, "T S"],
        position: Float[Array, ""],
        steps: Steps,
        known: Sites,
        wanted: Sites,
        most_factored: int = Policy.most_factored,
    ) -> Float[Array, "T m"]:
        """Draw the bias at the `wanted` sites, given its path at the `known` ones.

        Each site has its conditional law, given its neighbours alone if the known sites are many.
        They are drawn apart from one another, since a joint draw would cost the cube of their
        number. A site in no group gets none.
        """

        def kriged(path: Array, known: Sites, wanted: Sites) -> tuple[Array, Array]:
            cross = self.correlation(position, known, wanted)
            weights = linalg.solve_positive(self.correlation(position, known), cross)
            return path @ weights, jnp.sum(weights * cross, axis=0)

        def from_neighbours(site: Sites) -> tuple[Array, Array]:
            site = site[0][None], site[1][None]
            near = jax.lax.top_k(self.correlation(position, known, site)[:, 0], _NEIGHBOURS)[1]
            mean, explained = kriged(path[:, near], (known[0][near], known[1][near]), site)
            return mean[:, 0], explained[0]

        if self.exact or path.shape[1] <= most_factored:
            mean, explained = kriged(path, known, wanted)
        else:
            mean, explained = jax.lax.map(from_neighbours, wanted)
            mean = mean.T
        unexplained = jnp.maximum(1 - explained, 0) * (wanted[1] >= 0)
        own = steps.of_sites(wanted[1])
        sd = jnp.sqrt(own.variance * unexplained[None])
        return mean + own.accumulate(sd * jax.random.normal(key, sd.shape))


class Bias(AbstractBias):
    """The bias u_t = u_(t-1) + N(0, tau_t^2 U), starting from u_0 ~ N(0, initial tau_0^2 U).

    It is the discrepancy of Kennedy and O'Hagan (2001), as a random walk in time. Outputs that have
    a noise level of their own, such as a Dataset's variables, have independent biases, each on the
    scale of its own noise.

    Args:
        kernel: gives the correlation U between locations; `Exponential()` by default. A kernel
            that has a range keeps it.
        rho: one over the kernel's range, so that the default is U = exp(-rho distance). A number
            holds it, and a prior such as `LogNormal(0, 1)` has it sampled. By default it is
            sampled under a log-normal prior that follows the distances between the locations.
        initial: the variance of u_0 relative to a step's. Zero starts the bias at zero.
        modular: learn the inputs as if there were no bias, and draw the bias afterwards.
        exact: factor U afresh for each rho, however many locations there are. By default, over 128
            of them share one basis for all rho, which is far quicker and nearly the same.
    """

    kernel: Kernel
    rho: Marginal | None
    initial: Number
    modular: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def __init__(
        self,
        kernel: Any = None,
        rho: Any = None,
        *,
        initial: Any = 1.0,
        modular: bool = False,
        exact: bool = False,
    ):
        self.kernel, self.rho = read_correlation(kernel, rho)
        self.initial = checks.require_positive(initial, "initial", zero=True)
        self.modular, self.exact = bool(modular), bool(exact)

    def steps(self, variance: Float[Array, "n G"], sheet: ObservationLayout) -> Float[Array, "T G"]:
        """The variances of u_0 and of the step to each later row, from those of a stored step."""
        return sheet.by_row(variance) * sheet.elapsed.at[0].multiply(self.initial)[:, None]

    def in_time(self, variance: Array, layout: ObservationLayout, fading: Any) -> Steps:
        return Steps(self.steps(variance, layout))

    def over(self, gaps: Array, fading: Any) -> Steps:
        return Steps(gaps)
