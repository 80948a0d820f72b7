"""The log density of each measurement given all the others, for leave-one-out comparisons."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics.compiling import quick_jit
from jaxmech.calibration.inference.chains import JointDraw
from jaxmech.calibration.likelihood.forms import AbstractForm
from jaxmech.calibration.likelihood.part import Part, map_in_batches
from jaxmech.calibration.likelihood.unknowns import has_student_margins


def _at_draw(part: Part, draw: JointDraw) -> Float[Array, "T S"]:
    """Gaussian errors are integrated out. Counts are taken given the drawn error and bias."""
    model, state, error = part.models[-1], draw.state, part.error
    if not model.noise.is_gaussian or has_student_margins(part, -1):
        bias = 0 if draw.bias is None else model.layout.at_entries(draw.bias)
        return model.noise.log_densities(state.noise, model.layout, part.data - draw.output - bias)
    precision = model.precision(model.basis(state.rho_position, error), state, error, draw.scale)
    given = model.residual(part.data, draw.mean, state.imputed)
    residual = model.uncensored(given, precision.factors, state)[0]
    gap, sd = model.left_out(residual, precision, state, error)
    log_density = -((gap / sd) ** 2) / 2 - jnp.log(sd)
    if model.limits is None:
        return log_density
    log_mass = model.limits.interval(given - residual + gap, sd).log_mass
    return jnp.where(model.limits.censored, log_mass, log_density)


@quick_jit
def log_likelihoods(part: Part, form: AbstractForm, draws: JointDraw) -> tuple[Array, Array]:
    """At each of a stack of draws, for each entry of the flat data; and which are measured."""
    model = part.models[-1]
    each = lambda draw: form.from_layout(
        _at_draw(part, draw) + model.log_constant(part.data)
    ).ravel()
    measured = form.from_layout(model.layout.observed.astype(float)).ravel() == 1
    return map_in_batches(
        each, draws, part.data.size * (part.width + len(model.layout.group))
    ), measured
