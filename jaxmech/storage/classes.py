"""The only classes that a saved file may hold, under the names that files know them by.

These names never change: a class may move or be renamed, and only its entry here follows it.
"""

from jaxmech import distributions, dlm, kernels, priors
from jaxmech.calibration.mcmc import chains
from jaxmech.calibration.mcmc import gibbs as nuisance
from jaxmech.calibration.mcmc import kernels as samplers
from jaxmech.calibration.model import bias, emulator_error, noise, problem
from jaxmech.calibration.model import likelihood as residuals
from jaxmech.calibration.results import draws, posterior
from jaxmech.data import labels
from jaxmech.emulator import design, field, learning, predictor, readout
from jaxmech.emulator import emulator as model
from jaxmech.emulator.error import model as errors
from jaxmech.emulator.kriging import warp
from jaxmech.emulator.kriging import weights as kriging
from jaxmech.emulator.lags import episodes, paths
from jaxmech.emulator.lags import model as lags
from jaxmech.emulator.trends import base, custom, flow_map, fronts, rate_law, stacking

# The class and field of a user's own function, which `save` leaves out and `load` puts back.
USER_FUNCTION = "Regressors", "function"

CLASSES: dict[str, type] = {
    "Labels": labels.Labels,
    "Prior": priors.Prior,
    "Uniform": priors.Uniform,
    "Normal": priors.Normal,
    "LogNormal": priors.LogNormal,
    "SquaredExponential": kernels.SquaredExponential,
    "Exponential": kernels.Exponential,
    "Matern": kernels.Matern,
    "GraphKernel": kernels.GraphKernel,
    "InverseWishart": distributions.InverseWishart,
    "InverseWishartColumns": dlm.InverseWishart,
    "ScaledCorrelationColumns": dlm.ScaledCorrelation,
    "KnownColumns": dlm.Known,
    "DiagonalColumns": dlm.Diagonal,
    # Emulators
    "Emulator": model.Emulator,
    "Sensors": predictor.Sensors,
    "Design": design.Design,
    "Warp": warp.Warp,
    "Readout": readout.Readout,
    "Recipe": learning.Recipe,
    "Learnt": learning.Learnt,
    "Episodes": episodes.Episodes,
    "Kriging": kriging.Kriging,
    "Field": field.Field,
    "Doubt": field.Doubt,
    "ErrorModel": errors.ErrorModel,
    "ErrorGains": errors.Gains,
    "Choice": stacking.Choice,
    "Member": stacking.Member,
    "KrigedTrend": stacking.KrigedTrend,
    "Lags": lags.Lags,
    "LagSettings": lags.LagSettings,
    "LagModel": lags.LagModel,
    "LagPaths": paths.LagPaths,
    "Start": base.Start,
    "Regressors": custom.Regressors,
    "CustomTrend": custom.CustomTrend,
    "FlowMap": flow_map.FlowMap,
    "FlowTrend": flow_map.FlowTrend,
    "FlowMetric": flow_map.Metric,
    "Fronts": fronts.Fronts,
    "FrontTrend": fronts.FrontTrend,
    "RateLaw": rate_law.RateLaw,
    "LawTrend": rate_law.LawTrend,
    # Posteriors
    "Posterior": posterior.Posterior,
    "Draws": draws.Draws,
    "Problem": problem.Problem,
    "Inputs": problem.Inputs,
    "Sites": problem.Sites,
    "ResidualModel": residuals.ResidualModel,
    "Bias": bias.Bias,
    "Noise": noise.Noise,
    "KnownNoise": noise.KnownNoise,
    "Nuisance": nuisance.Nuisance,
    "EmulatorError": emulator_error.EmulatorError,
    "Chain": chains.Chain,
    "Tuning": chains.Tuning,
    "Geometry": samplers.Geometry,
    "RandomWalk": samplers.RandomWalk,
    "NUTS": samplers.NUTS,
}

NAMES = {cls: name for name, cls in CLASSES.items()}
