"""The schema of format version 3: each kind of record, its keys, and what they are bound to today.

An entry reads `kind: "module.Class: key key=attribute ..."`. Files hold only kinds and keys, so a
class or attribute may be moved or renamed, and only its binding here follows it. Leading
underscores are no part of a key. A key may be added if its attribute has a default.
"""

import importlib
from typing import NamedTuple

# These hold a user's own `function`, which `save` leaves out and `load` puts back.
REGRESSORS, CONSTRAINT = "regressors", "constraint"

_SCHEMA = {
    "axis": "data.axes.Axis: name values dtype clock attrs",
    "labels": "data.labels.Labels: axes variables extras attrs",
    "variable": "data.labels.Variable: name dims shape attrs values",
    "observations": "data.observations.Observations: value sd _columns",
    "column": "data.observations.Column: axis codes",
    "inverse_wishart": "distributions.inverse_wishart.InverseWishart: n D",
    "inverse_wishart_columns": "dlm.columns.InverseWishart: law",
    "scaled_correlation_columns": "dlm.columns.ScaledCorrelation: n d R",
    "known_columns": "dlm.columns.Known: Sigma",
    "diagonal_columns": "dlm.columns.Diagonal: n d",
    "squared_exponential": "kernels.SquaredExponential: range",
    "exponential": "kernels.Exponential: range",
    "matern": "kernels.Matern: range smoothness",
    "graph_kernel": "kernels.GraphKernel: range eigenvalues eigenvectors",
    "prior": "priors.prior.Prior: names marginals _constraints",
    "uniform": "priors.marginals.Uniform: low high",
    "normal": "priors.marginals.Normal: mean sd",
    "log_normal": "priors.marginals.LogNormal: mean sd",
    "constraint": "priors.constraint.Constraint: name by_name",
    "tabulated": "priors.tabulated.Tabulated: quantiles slopes log_slopes ends name",
    "input_map": "surrogate.matching.InputMap: prior values free order names levels",
    "stencil": "surrogate.carried.Stencil: cells points index cubic rough linear",
    # Emulators
    "design": "emulator.design.Design: warp constant names used levels",
    "emulator": "emulator.emulator.Emulator: inputs coordinates labels space _design _readout "
    "_recipe _learnt _y _given_order _rows _dropped_cells _coordinate_names",
    "field": "emulator.field.Field: members weights scale row_variance errors draws",
    "sensors": "emulator.predictor.Sensors: _design _field _readout space labels _coordinates",
    "published": "emulator.published.Published: lags spatial kernel nugget transform",
    "drift": "emulator.published.Drift: kriging course",
    "readout": "surrogate.readout.Readout: columns weights offset spread",
    "stacked": "emulator.recipe.Stacked: lags spatial kernel dynamics pinned transform",
    "learnt": "emulator.recipe.Learnt: field lags choice validation groups",
    "bounded": "surrogate.scales.Bounded: low high",
    "power": "surrogate.scales.Power: power offset top low high",
    "logistic": "surrogate.scales.Logistic: low high margin",
    "identity": "surrogate.scales.Identity:",
    "log": "surrogate.scales.Log:",
    "sqrt": "surrogate.scales.Sqrt:",
    "logit": "surrogate.scales.Logit: low high",
    "blended_draws": "emulator.error.draws.BlendedDraws: paths",
    "posterior_draws": "emulator.error.draws.PosteriorDraws: lags y paths columns",
    "level": "emulator.error.level.Level: typical power floor",
    "error_model": "emulator.error.model.ErrorModel: gains patterns sizes unit profile rough "
    "level noise",
    "error_gains": "emulator.error.model.Gains: pattern timing disagreement power dof",
    "run_noise": "emulator.error.noise.RunNoise: profile level patterns",
    "row_variance": "emulator.error.row_variance.RowVariance: krigings weights nugget stochastic",
    "validation": "emulator.error.validation.Validation: runs errors std unit",
    "forced_emulator": "emulator.forced.emulator.ForcedEmulator: inputs coordinates labels space "
    "_design _model _runs _forcing _channels",
    "forced_runs": "emulator.forced.emulator.ForcedRuns: x u y rows time validation",
    "error_law": "emulator.forced.errors.ErrorLaw: profile powers base level change shares "
    "patterns",
    "experience": "emulator.forced.experience.Experience: centre low high spread series",
    "forced_flow": "emulator.forced.flow.ForcedFlow: waves coefficients start bounds",
    "hidden_state": "emulator.forced.hidden_state.HiddenState: stores reader components",
    "hidden_stores": "emulator.forced.hidden_state.Stores: start gates rates targets",
    "hidden_reader": "emulator.forced.hidden_state.Reader: gains bends weights",
    "forced_validation": "emulator.forced.learning.ForcedValidation: runs centre std first choice",
    "memories": "emulator.forced.memories.Memories: points projection coefficients",
    "forced_model": "emulator.forced.model.ForcedModel: committees weights scaling scale start "
    "shares_start spread row_variance experience errors",
    "forced_scaling": "emulator.forced.scaling.Scaling: warp centre mixing mean basis",
    "committee": "gp.committee.Committee: members amplitudes",
    "component_kriging": "gp.components.ComponentKriging: members leading scores blends",
    "kernel_settings": "gp.tuning.KernelSettings: kernel nugget warp",
    "warp": "gp.warp.Warp: low span offset power",
    "ordinary_kriging": "gp.kriging.OrdinaryKriging: warp directions kernel nugget points whitener",
    "simple_kriging": "gp.kriging.SimpleKriging: warp directions kernel nugget points whitener",
    "episodes": "emulator.lags.episodes.Episodes: runs locations rows columns",
    "lags": "emulator.lags.model.Lags: order",
    "lag_settings": "emulator.lags.model.LagSettings: lags columns G W M0 amplitude episodes",
    "lag_model": "emulator.lags.model.LagModel: settings kriging centre scale",
    "lag_paths": "emulator.lags.paths.LagPaths: states factor damping spread places blocks",
    "lag_posterior": "emulator.lags.posterior.LagPosterior: model columns spatial",
    "start": "emulator.models.base.Start: kriging states",
    "averaged": "emulator.models.base.Averaged: stacked",
    "regressors": "emulator.models.custom.Regressors: function order space",
    "custom_trend": "emulator.models.custom.CustomTrend: kriging regressors coefficients start "
    "bounds columns times",
    "flow_map": "emulator.models.flow_map.FlowMap: order components basis_size",
    "flow_trend": "emulator.models.flow_map.FlowTrend: kriging metric centres coefficients start "
    "bounds loadings offset axes origin times",
    "flow_metric": "emulator.models.flow_map.Metric: state_ranges warp input_ranges time_range "
    "noise",
    "fronts": "emulator.models.fronts.Fronts:",
    "front_trend": "emulator.models.fronts.FrontTrend: kriging delays shapes pace log_delays "
    "courses edges origin height times",
    "member": "emulator.models.member.Member: dynamics scale trend varies kriging values",
    "rate_law": "emulator.models.rate_law.RateLaw: degree substeps",
    "law_trend": "emulator.models.rate_law.LawTrend: kriging coefficients curvature start bounds "
    "origin scale columns degree substeps times",
    "choice": "emulator.models.stacking.Choice: names errors weights passed_over",
    # Posteriors
    "chain": "calibration.mcmc.chains.Chain: position means log_step nuisance divergences",
    "tuning": "calibration.mcmc.chains.Tuning: errors geometry mode_shares",
    "geometry": "calibration.mcmc.kernels.Geometry: scale modes count",
    "random_walk": "calibration.mcmc.kernels.RandomWalk: steps leaps",
    "nuts": "calibration.mcmc.kernels.NUTS: max_doublings steps",
    "bias": "calibration.model.bias.Bias: kernel rho initial modular exact",
    "counts": "calibration.model.counts.Counts:",
    "negative_binomial": "calibration.model.counts.NegativeBinomial: counts typical link",
    "emulator_error": "calibration.model.emulator_error.EmulatorError: loadings remainder",
    "gaussian_noise": "calibration.model.gaussian_noise.GaussianNoise: link shape rate level_sd "
    "learnt error_bars bias_scale dof",
    "grid": "calibration.model.grid.Grid: data labels variables coordinates group cells used "
    "run_size",
    "residual_model": "calibration.model.likelihood.ResidualModel: bias noise sheet dense "
    "has_holes spectrum",
    "nuisance": "calibration.model.likelihood.Nuisance: noise rho_position holes normals log_step",
    "identity_link": "calibration.model.links.IdentityLink:",
    "log_link": "calibration.model.links.LogLink: floor",
    "root_link": "calibration.model.links.RootLink:",
    "noise": "calibration.model.noise.Noise: shape rate per_time discount per_output relative dof",
    "known_noise": "calibration.model.noise.KnownNoise: variance",
    "noise_state": "calibration.model.noise_law.NoiseState: variance level weights",
    "problem": "calibration.model.problem.Problem: inputs parts sampler",
    "part": "calibration.model.problem.Part: inputs takes data models error_rank",
    "sheet": "calibration.model.sheet.Sheet: observed stored elapsed site coordinates group times "
    "groups",
    "spectrum": "calibration.model.spectrum.Spectrum: stages log_variances centre",
    "spectrum_stage": "calibration.model.spectrum.Stage: members vectors source",
    "table": "calibration.model.table.Table: observations labels variables stencil slot site "
    "stored group run_size",
    "evidence": "calibration.results.check.Evidence: squares products widening",
    "draws": "calibration.results.draws.Draws: positions inputs sweep kept parts",
    "part_draws": "calibration.results.draws.PartDraws: variance rho field bias",
    "posterior": "calibration.results.posterior.Posterior: _problem _layouts _draws _state "
    "_evidence _keep _shown",
}


class Record(NamedTuple):
    """The class that a kind of record is read into, and the attribute for each of its keys."""

    cls: type
    attributes: dict[str, str]


def _bound(entry: str) -> Record:
    place, keys = entry.split(":")
    module, _, name = place.rpartition(".")
    pairs = (key.split("=") for key in keys.split())
    cls = getattr(importlib.import_module(f"jaxmech.{module}"), name)
    return Record(cls, {pair[0].lstrip("_"): pair[-1] for pair in pairs})


RECORDS = {kind: _bound(entry) for kind, entry in _SCHEMA.items()}
KINDS = {record.cls: kind for kind, record in RECORDS.items()}
