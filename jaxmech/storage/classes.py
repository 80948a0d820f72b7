"""The only classes that a saved file may hold, under the names that files know them by.

A class may move or be renamed, and only its entry here follows it. A name changes by a migration.
"""

import importlib

# The class and field of a user's own functions, which `save` leaves out and `load` puts back.
REGRESSORS, CONSTRAINT = ("Regressors", "function"), ("Constraint", "function")

# By module. `Stored=Own` is a class that files know by another name than its own.
_BY_MODULE = {
    "data.axes": "Axis",
    "data.labels": "Labels Variable",
    "data.observations": "Observations Column",
    "distributions": "InverseWishart",
    "dlm": "InverseWishartColumns=InverseWishart ScaledCorrelationColumns=ScaledCorrelation "
    "KnownColumns=Known DiagonalColumns=Diagonal",
    "kernels": "SquaredExponential Exponential Matern GraphKernel",
    "priors": "Prior Uniform Normal LogNormal",
    "priors.constraint": "Constraint",
    "priors.tabulated": "Tabulated",
    "surrogate.carried": "Stencil",
    "emulator.design": "Design",
    "emulator.emulator": "Emulator",
    "emulator.field": "Field",
    "surrogate.matching": "InputMap",
    "emulator.predictor": "Sensors",
    "emulator.published": "Published Drift",
    "surrogate.readout": "Readout",
    "emulator.recipe": "Stacked Learnt",
    "surrogate.scales": "Bounded Power Logistic Identity Log Sqrt Logit",
    "emulator.error.draws": "BlendedDraws PosteriorDraws",
    "emulator.error.level": "Level",
    "emulator.error.model": "ErrorModel ErrorGains=Gains",
    "emulator.error.noise": "RunNoise",
    "emulator.error.row_variance": "RowVariance",
    "emulator.error.validation": "Validation",
    "emulator.forced.emulator": "ForcedEmulator ForcedRuns",
    "emulator.forced.errors": "ErrorLaw",
    "emulator.forced.experience": "Experience",
    "emulator.forced.flow": "ForcedFlow",
    "emulator.forced.hidden_state": "HiddenState HiddenStores=Stores HiddenReader=Reader",
    "emulator.forced.learning": "ForcedValidation",
    "emulator.forced.memories": "Memories",
    "emulator.forced.model": "ForcedModel",
    "emulator.forced.scaling": "ForcedScaling=Scaling",
    "gp.committee": "Committee",
    "gp.components": "ComponentKriging",
    "gp.tuning": "KernelSettings",
    "gp.warp": "Warp",
    "gp.kriging": "OrdinaryKriging SimpleKriging",
    "emulator.lags.episodes": "Episodes",
    "emulator.lags.model": "Lags LagSettings LagModel",
    "emulator.lags.paths": "LagPaths",
    "emulator.lags.posterior": "LagPosterior",
    "emulator.models.base": "Start Averaged",
    "emulator.models.custom": "Regressors CustomTrend",
    "emulator.models.flow_map": "FlowMap FlowTrend FlowMetric=Metric",
    "emulator.models.fronts": "Fronts FrontTrend",
    "emulator.models.member": "Member",
    "emulator.models.rate_law": "RateLaw LawTrend",
    "emulator.models.stacking": "Choice",
    "calibration.mcmc.chains": "Chain Tuning",
    "calibration.mcmc.kernels": "Geometry RandomWalk NUTS",
    "calibration.model.bias": "Bias",
    "calibration.model.counts": "Counts NegativeBinomial",
    "calibration.model.emulator_error": "EmulatorError",
    "calibration.model.gaussian_noise": "GaussianNoise",
    "calibration.model.grid": "Grid",
    "calibration.model.likelihood": "ResidualModel Nuisance",
    "calibration.model.links": "IdentityLink LogLink RootLink",
    "calibration.model.noise": "Noise KnownNoise",
    "calibration.model.noise_law": "NoiseState",
    "calibration.model.problem": "Problem Part",
    "calibration.model.sheet": "Sheet",
    "calibration.model.spectrum": "Spectrum SpectrumStage=Stage",
    "calibration.model.table": "Table",
    "calibration.results.check": "Evidence",
    "calibration.results.draws": "Draws PartDraws",
    "calibration.results.posterior": "Posterior",
}

CLASSES: dict[str, type] = {
    name.split("=")[0]: getattr(importlib.import_module(f"jaxmech.{module}"), name.split("=")[-1])
    for module, names in _BY_MODULE.items()
    for name in names.split()
}
NAMES = {cls: name for name, cls in CLASSES.items()}
