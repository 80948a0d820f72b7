"""The runs that failed, and what they say of where others will."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics.batches import spread_subset
from jaxmech._numerics.compiling import quick_jit
from jaxmech.emulator.design import Design
from jaxmech.gp.classifier import Classifier, classify
from jaxmech.gp.warp import Warp

_MOST_RUNS = 300


class Failures(eqx.Module):
    """Their `inputs`, and a classifier of the modelled inputs under a `warp` of all the runs."""

    inputs: Float[Array, "failed d"]
    warp: Warp
    classifier: Classifier

    @classmethod
    def of(cls, design: Design, worked: Float[Array, "N d"], failed: Array) -> "Failures":
        rows = spread_subset(len(worked) + len(failed), _MOST_RUNS)
        warp, points = _points(design, worked, failed, rows)
        return cls(failed, warp, classify(points, rows >= len(worked)))


@quick_jit
def _points(design: Design, worked: Array, failed: Array, rows: Array) -> tuple[Warp, Array]:
    x = design.modelled(jnp.vstack([worked, failed]))
    return (warp := Warp.even(x)), warp(x[rows])


@quick_jit
def chance_of_failure(failures: Failures, design: Design, x: Array) -> Float[Array, " M"]:
    # Beyond the runs a kernel would forget them, so the chance there is that at their edge.
    return failures.classifier(jnp.clip(failures.warp(design.modelled(x)), 0, 1))
