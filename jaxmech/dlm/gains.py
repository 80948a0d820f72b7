"""One step's update, in the two forms that suit few rows and many.

A gain depends on the covariances alone, so one serves every column and every draw. With prior row
covariance A, Q = F A F' + V and L = I - A F' Q^-1 F, the backward (Bryson-Frazier) recursions are

    score        r <- F' Q^-1 e + L' r
    information  N <- F' Q^-1 F + L' N L

and the smoothed moments are m + M r and M - M N M. They invert no state covariance, so W and M0 may
be singular.
"""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmech._numerics import lapack, linalg
from jaxmech._numerics.linalg import inner
from jaxmech.dlm.columns import Columns
from jaxmech.dlm.steps import Step

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class Gain(eqx.Module):
    """What one step's rows do to the state."""

    log_det: AbstractVar[Array]  # of Q

    @abc.abstractmethod
    def innovate(self, residual: Float[Array, "N S"]) -> Float[Array, "N S"]:
        """A forecast's residual, in the form that the other methods take."""

    @abc.abstractmethod
    def shift(self, innovation: Float[Array, "N S"]) -> Float[Array, "p S"]:
        """The change in the state's mean."""

    @abc.abstractmethod
    def posterior(self, prior: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """The state's row covariance after the step."""

    @abc.abstractmethod
    def scatter(self, step: Step, innovation: Float[Array, "N S"], columns: Columns) -> Array:
        """As much of e' Q^-1 e as the column covariance needs."""

    @abc.abstractmethod
    def pull(self, step: Step, innovation: Any, score: Array) -> Array:
        """The score with this step's innovation taken in; None stands for an innovation of zero."""

    @abc.abstractmethod
    def fitted_mean(self, step: Step, innovation: Array, score: Array) -> Float[Array, "N S"]:
        """F h, from the score of the later steps."""

    @abc.abstractmethod
    def fitted_cov(self, step: Step, information: Array) -> tuple[Array, Array]:
        """F H F' from the later steps' information, and that information with this step's."""

    def pull_information(self, step: Step, information: Array) -> Float[Array, "p p"]:
        """The information with this step's taken in.

        L is applied twice in turn: multiplied out, the terms cancel badly after a diffuse prior.
        """
        half = self.pull(step, None, information)
        return linalg.symmetrize(self.pull(step, self.innovate(step.F), half.T))


class CovarianceGain(Gain):
    """For few rows: factors the N x N matrix Q = C C', and keeps nothing of size p x p."""

    whitener: Array  # C^-1, (N, N)
    gain: Array  # C^-1 F A, (N, p)
    log_det: Array

    def __init__(self, step: Step, prior: Float[Array, "p p"]):
        cross = step.F @ prior
        self.whitener = linalg.inverse_factor(linalg.plus(cross @ step.F.T, step.V))
        self.gain = self.whitener @ cross
        self.log_det = -2 * linalg.log_det(self.whitener)

    def innovate(self, residual: Float[Array, "N S"]) -> Float[Array, "N S"]:
        return self.whitener @ residual

    def shift(self, innovation: Float[Array, "N S"]) -> Float[Array, "p S"]:
        return inner(self.gain, innovation)

    def posterior(self, prior: Float[Array, "p p"]) -> Float[Array, "p p"]:
        return linalg.add(prior, -inner(self.gain, self.gain))

    def scatter(self, step: Step, innovation: Float[Array, "N S"], columns: Columns) -> Array:
        return columns.scatter(innovation, innovation)

    def _smoothing_error(self, innovation: Any, score: Array) -> Array:
        """V^-1 (Y - F h)."""
        explained = self.gain @ score
        return inner(self.whitener, -explained if innovation is None else innovation - explained)

    def pull(self, step: Step, innovation: Any, score: Array) -> Array:
        return score + inner(step.F, self._smoothing_error(innovation, score))

    def fitted_mean(self, step: Step, innovation: Array, score: Array) -> Float[Array, "N S"]:
        return step.Y - linalg.times(step.V, self._smoothing_error(innovation, score))

    def fitted_cov(self, step: Step, information: Array) -> tuple[Array, Array]:
        cross = self.gain @ information
        middle = cross @ self.gain.T + jnp.eye(len(cross), dtype=cross.dtype)
        noise = linalg.times(step.V, self.whitener.T)
        cov = linalg.plus(-noise @ middle @ noise.T, step.V)
        regressors = self.whitener @ step.F
        half = inner(regressors, 0.5 * middle @ regressors - cross)
        return linalg.symmetrize(cov), linalg.add(information, half + half.T)


class InformationGain(Gain):
    """For many rows: factors the p x p matrix I + F' V^-1 F A, and keeps nothing of size N x N."""

    weights: Array  # Q^-1 F, (N, p)
    transfer: Array  # L
    prior_cov: Array
    posterior_cov: Array
    log_det: Array

    def __init__(self, step: Step, prior: Float[Array, "p p"]):
        regressors = linalg.times(step.noise_whitener, step.F)
        identity = jnp.eye(len(prior), dtype=prior.dtype)
        factors, _, order = lapack.lu(identity + inner(regressors, regressors) @ prior)
        half = linalg.solve_triangle(factors, regressors.T[order], lower=True, unit_diagonal=True)
        weights = linalg.solve_triangle(factors, half).T
        gain = weights @ prior
        self.weights = linalg.times(step.noise_whitener.T, weights)
        self.transfer = identity - inner(gain, regressors)
        self.prior_cov = prior
        # Joseph's form: positive semi-definite whatever the error in the gain.
        self.posterior_cov = linalg.symmetrize(
            self.transfer @ prior @ self.transfer.T + inner(gain, gain)
        )
        self.log_det = linalg.log_det(factors) - 2 * linalg.log_det(step.noise_whitener)

    def innovate(self, residual: Float[Array, "N S"]) -> Float[Array, "N S"]:
        return residual

    def shift(self, innovation: Float[Array, "N S"]) -> Float[Array, "p S"]:
        return self.prior_cov @ inner(self.weights, innovation)

    def posterior(self, prior: Float[Array, "p p"]) -> Float[Array, "p p"]:
        return self.posterior_cov

    def scatter(self, step: Step, innovation: Float[Array, "N S"], columns: Columns) -> Array:
        # Misfit plus the prior's penalty: a sum of squares, where Woodbury's identity subtracts.
        shift = self.shift(innovation)
        misfit = linalg.times(step.noise_whitener, innovation - step.F @ shift)
        penalty = columns.scatter(inner(self.weights, innovation), shift)
        return columns.scatter(misfit, misfit) + penalty

    def pull(self, step: Step, innovation: Any, score: Array) -> Array:
        carried = inner(self.transfer, score)
        return carried if innovation is None else carried + inner(self.weights, innovation)

    def fitted_mean(self, step: Step, innovation: Array, score: Array) -> Float[Array, "N S"]:
        change = self.shift(innovation) + self.posterior_cov @ score
        return step.Y - innovation + step.F @ change

    def fitted_cov(self, step: Step, information: Array) -> tuple[Array, Array]:
        smoothed = self.posterior_cov - linalg.congruence(self.posterior_cov, information)
        cov = linalg.symmetrize(step.F @ smoothed @ step.F.T)
        return cov, self.pull_information(step, information)


def cheaper_gain(step: Step, prior: Float[Array, "p p"]) -> Gain:
    """The step's gain, in the form that costs less at its shape."""
    rows, regressors = step.F.shape
    return (InformationGain if rows >= 2 * regressors else CovarianceGain)(step, prior)
