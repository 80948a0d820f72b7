"""What every simulator written in JAX has in common."""

import abc
import inspect
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxmech.data.arrays import as_float_array
from jaxmech.data.forcing import read_forcing, require_values
from jaxmech.data.inputs import as_inputs, column_names
from jaxmech.priors import Prior

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Simulator(eqx.Module):
    """A pure JAX map from one input vector, (d,), to one run, `(T, *space)`.

    `simulate` compiles and batches a `Simulator`, where it calls any other callable run by run.
    A subclass defines `run`, and a `prior` that names its inputs (or is None). If a series
    drives it, `run` takes that, (T, k), as a second argument.
    """

    prior: AbstractVar[Prior | None]

    @abc.abstractmethod
    def run(self, x: Float[Array, " d"]) -> Float[Array, "..."]:
        """The run at `x`, with no checks; all NaN if it fails."""

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The inputs' names, in the order in which they are taken."""
        return None if self.prior is None else self.prior.names

    @property
    def _is_its_settings(self) -> bool:
        """Whether its fields say all that it does: it is built in, and holds no user's function."""
        own = type(self).__module__.startswith("jaxmech.")
        return own and not any(map(callable, jax.tree.leaves(self)))

    def _require_forced(self) -> None:
        if len(inspect.signature(self.run).parameters) < 2:
            raise TypeError(
                f"{type(self).__name__} takes no `forcing`. Leave it out, or write the simulator "
                "as an ODE, or with a method run(x, forcing)."
            )

    def __call__(self, x: Any, forcing: Any = None) -> Float[Array, "..."]:
        """The run at one input, given as a vector or by name; all NaN if the solver fails."""
        names = self.input_names
        if column_names(x):
            rows = as_inputs(x, "x", names)
            x = rows[0] if len(rows) == 1 else rows
        x = as_float_array(x, "x")
        if x.ndim != 1 or (names is not None and len(x) != len(names)):
            wanted = "one input vector" if names is None else f"one vector {list(names)}"
            raise ValueError(
                f"{type(self).__name__} takes {wanted}, but `x` has shape {x.shape}. For many "
                "runs, use simulate(simulator, x)."
            )
        if forcing is None:
            return _compiled_run(self, x)
        self._require_forced()
        if len(series := require_values(read_forcing(forcing).values)) != 1:
            raise ValueError("`forcing` holds several series. For many runs, use `simulate`.")
        return _compiled_run(self, x, series[0])


@eqx.filter_jit
def _compiled_run(simulator: Simulator, *arguments: Array) -> Float[Array, "..."]:
    return simulator.run(*arguments)
