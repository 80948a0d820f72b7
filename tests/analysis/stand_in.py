"""A small Gaussian process with an emulator's face, whose answers are known in closed form."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp


class StandIn(eqx.Module):
    """Mean slopes @ x, and the error of a Gaussian process that has seen `inputs`."""

    inputs: jax.Array
    slopes: jax.Array  # (T, *space, d)
    input_names: tuple | None = eqx.field(static=True, default=None)
    labels = None

    @property
    def times(self):
        return len(self.slopes)

    @property
    def space(self):
        return self.slopes.shape[1:-1]

    def covariance(self, a, b):
        k = lambda a, b: jnp.exp(-((a[:, None] - b[None]) ** 2).sum(-1) / 0.5**2)
        seen = k(self.inputs, self.inputs) + 1e-8 * jnp.eye(len(self.inputs))
        return k(a, b) - k(a, self.inputs) @ jnp.linalg.solve(seen, k(self.inputs, b))

    def uncertainty(self, x):
        return jnp.diagonal(self.covariance(x, x))

    def error_correlation(self, a, b):
        return self.covariance(a, b) / jnp.sqrt(jnp.outer(self.uncertainty(a), self.uncertainty(b)))

    def mean(self, x):
        return jnp.einsum("...d,md->m...", self.slopes, x)

    def predict(self, x):
        mean = self.mean(x)
        std = jnp.sqrt(self.uncertainty(x)).reshape(-1, *[1] * (mean.ndim - 1))
        return SimpleNamespace(mean=mean, std=jnp.broadcast_to(std, mean.shape))

    def at_cells(self, cells):
        slopes = self.slopes.reshape(self.times, -1, self.slopes.shape[-1])[:, cells]
        return StandIn(self.inputs, slopes, self.input_names)

    def update(self, x):
        return StandIn(jnp.concatenate([self.inputs, x]), self.slopes, self.input_names)
