"""Priors on a simulator's inputs."""

from jaxmech.priors.marginals import LogNormal, Marginal, Normal, Uniform
from jaxmech.priors.prior import Prior, require_prior

__all__ = ["LogNormal", "Marginal", "Normal", "Prior", "Uniform", "require_prior"]
