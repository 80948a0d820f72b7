"""The only classes that a saved file may hold, under the names that files know them by.

A class may move or be renamed, and only its entry here follows it. A name changes by a migration.
"""

from jaxmech import distributions, dlm, kernels, priors
from jaxmech.calibration.mcmc import chains, gibbs
from jaxmech.calibration.mcmc import kernels as samplers
from jaxmech.calibration.model import bias, emulator_error, likelihood, noise, problem
from jaxmech.calibration.results import draws, posterior
from jaxmech.data import axes, labels
from jaxmech.emulator import (
    design,
    emulator,
    field,
    matching,
    predictor,
    published,
    readout,
    recipe,
    scales,
)
from jaxmech.emulator.error import draws as error_draws
from jaxmech.emulator.error import level, row_variance, validation
from jaxmech.emulator.error import model as error_model
from jaxmech.emulator.error import noise as run_noise
from jaxmech.emulator.kriging import committee, components, tuning, warp, weights
from jaxmech.emulator.lags import episodes, paths
from jaxmech.emulator.lags import model as lag_model
from jaxmech.emulator.lags import posterior as lag_posterior
from jaxmech.emulator.trends import base, custom, flow_map, fronts, member, rate_law, stacking

# The class and field of a user's own function, which `save` leaves out and `load` puts back.
USER_FUNCTION = "Regressors", "function"

_UNDER_THEIR_OWN_NAMES = (
    *(
        axes.Axis,
        labels.Labels,
        labels.Variable,
        matching.InputMap,
        priors.Prior,
        priors.Uniform,
        priors.Normal,
        priors.LogNormal,
    ),
    *(kernels.SquaredExponential, kernels.Exponential, kernels.Matern, kernels.GraphKernel),
    distributions.InverseWishart,
    # Emulators
    *(emulator.Emulator, predictor.Sensors, design.Design, readout.Readout, field.Field),
    *(recipe.Stacked, recipe.Learnt, published.Published, published.Drift),
    *(scales.Bounded, scales.Power, scales.Logistic),
    *(scales.Identity, scales.Log, scales.Sqrt, scales.Logit),
    *(warp.Warp, weights.OrdinaryKriging, weights.SimpleKriging, tuning.KernelSettings),
    *(committee.Committee, components.ComponentKriging),
    *(lag_model.Lags, lag_model.LagSettings, lag_model.LagModel, lag_posterior.LagPosterior),
    *(episodes.Episodes, paths.LagPaths),
    *(error_model.ErrorModel, row_variance.RowVariance, level.Level, run_noise.RunNoise),
    *(validation.Validation, error_draws.BlendedDraws, error_draws.PosteriorDraws),
    *(stacking.Choice, member.Member, base.Start, base.Averaged),
    *(custom.Regressors, custom.CustomTrend, flow_map.FlowMap, flow_map.FlowTrend),
    *(fronts.Fronts, fronts.FrontTrend, rate_law.RateLaw, rate_law.LawTrend),
    # Posteriors
    *(posterior.Posterior, draws.Draws, problem.Problem, problem.Sites),
    *(likelihood.ResidualModel, bias.Bias, noise.Noise, noise.KnownNoise),
    *(gibbs.Nuisance, emulator_error.EmulatorError, chains.Chain, chains.Tuning),
    *(samplers.Geometry, samplers.RandomWalk, samplers.NUTS),
)

CLASSES: dict[str, type] = {cls.__name__: cls for cls in _UNDER_THEIR_OWN_NAMES} | {
    "InverseWishartColumns": dlm.InverseWishart,
    "ScaledCorrelationColumns": dlm.ScaledCorrelation,
    "KnownColumns": dlm.Known,
    "DiagonalColumns": dlm.Diagonal,
    "ErrorGains": error_model.Gains,
    "FlowMetric": flow_map.Metric,
}
NAMES = {cls: name for name, cls in CLASSES.items()}
