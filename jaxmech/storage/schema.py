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
    "labels": "data.labels.Labels: axes variables extras attrs origin",
    "origin": "data.labels.Origin: labels space cells",
    "variable": "data.labels.Variable: name dims shape attrs values timed",
    "observations": "data.observations.Observations: value sd _columns _lower _upper",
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
    "prior": "priors.prior.Prior: names marginals _constraints _correlation",
    "discrete": "priors.discrete.Discrete: values edges log_masses name relaxed",
    "copula": "priors.copula.Copula: centre root",
    "uniform": "priors.marginals.Uniform: low high",
    "normal": "priors.marginals.Normal: mean sd",
    "log_normal": "priors.marginals.LogNormal: mean sd",
    "constraint": "priors.constraint.Constraint: name by_name",
    "tabulated": "priors.tabulated.Tabulated: quantiles slopes log_slopes ends name",
    "input_map": "surrogate.matching.InputMap: prior values free order names levels copula",
    "stencil": "surrogate.carried.Stencil: cells points index cubic rough linear interpolates",
    # Emulators
    "kept": "data.tidy.Kept: shape rows inputs dropped empty gaps failed",
    "settings": "emulator.arguments.Settings: lags spatial kernel base",
    "design": "emulator.design.Design: warp constant names used levels runs",
    "emulator": "emulator.emulator.Emulator: inputs coordinates labels space plan "
    "_coordinate_names _settings _design stack=_field _readout _validation _forced _run_series "
    "_lags _failures",
    "failures": "emulator.failures.Failures: inputs warp classifier",
    "classifier": "gp.classifier.Classifier: points duals rates sd",
    "correction": "emulator.models.fidelity.Correction:",
    "regrid": "emulator.models.fidelity.Regrid: times time_weights cells cell_weights",
    "base": "emulator.models.fidelity.Base: emulator takes regrid inputs held_out errors std",
    "base_trend": "emulator.models.fidelity.BaseTrend: kriging emulator slopes offset regrid "
    "curves factor",
    "blended_draws": "emulator.error.draws.BlendedDraws: paths",
    "posterior_draws": "emulator.error.draws.PosteriorDraws: lags y paths columns",
    "level": "emulator.error.level.Level: typical power floor",
    "error_model": "emulator.error.model.ErrorModel: gains patterns sizes unit profile rough "
    "level noise",
    "error_gains": "emulator.error.model.Gains: pattern timing disagreement power dof",
    "run_noise": "emulator.error.noise.RunNoise: profile level patterns",
    "row_variance": "emulator.error.row_variance.RowVariance: krigings weights nugget stochastic",
    "series_error": "emulator.error.series.SeriesError: profile powers base level change spread "
    "shares_start support series memory",
    "series_draws": "emulator.error.series.SeriesDraws: shares patterns",
    "support": "emulator.error.support.Support: centre low high spread series",
    "validation": "emulator.error.validation.Validation: y rows runs errors std unit first "
    "saturating group",
    "stack": "emulator.field.Field: members weights scale row_variance errors draws",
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
    "forced_flow_map": "emulator.models.forced_flow.ForcedFlowMap: ridge",
    "forced_flow": "emulator.models.forced_flow.ForcedFlow: waves coefficients start bounds",
    "fronts": "emulator.models.fronts.Fronts:",
    "front_trend": "emulator.models.fronts.FrontTrend: kriging delays shapes pace log_delays "
    "courses edges origin height times",
    "hidden_states": "emulator.models.hidden_state.HiddenStates:",
    "hidden_state": "emulator.models.hidden_state.HiddenState: stores reader components",
    "hidden_stores": "emulator.models.hidden_state.Stores: start gates rates targets",
    "hidden_reader": "emulator.models.hidden_state.Reader: gains bends weights",
    "member": "emulator.models.member.Member: dynamics scale trend varies kriging values",
    "fading_memories": "emulator.models.memories.FadingMemories: ridge",
    "memories": "emulator.models.memories.Memories: points projection coefficients",
    "rate_law": "emulator.models.rate_law.RateLaw: degree substeps",
    "law_trend": "emulator.models.rate_law.LawTrend: kriging coefficients curvature start bounds "
    "origin scale columns degree substeps times",
    "response_trend": "emulator.models.response.ResponseTrend: kriging filters scaling start "
    "shares_start series",
    "forced_scaling": "emulator.models.scaling.Scaling: warp centre mixing mean basis",
    "plan": "emulator.plan.Plan: request kept size candidates groups "
    "sites levels has_floor varying_start forcing policy dropped reasons waves_from saturating",
    "request": "emulator.plan.Request: lags dynamics pinned learns_kernel warp transform given "
    "published",
    "candidate": "emulator.plan.Candidate: dynamics power by_component",
    "forcing_plan": "emulator.plan.ForcingPlan: shared later distinct components responses own",
    "policy": "emulator.plan.Policy: near_duplicate replicate least_noise most_padded "
    "runs_for_components scale_gain second_scale decisive_error least_weight least_gain "
    "rising_share pilot_over_kriging pilot_over_best many_transitions pilot_gain nearly_exact "
    "noisy_pilot_over_kriging much_to_gain unexplained_rates rough_pilot lost_variance "
    "same_series earlier_times gathering crowding first_runs plateau room base_gain",
    "sensors": "emulator.predictor.Sensors: _design stack=_field _readout space labels "
    "_coordinates _forced _validation _failures _first_only",
    "forced": "emulator.outputs.Forced: series response known time channels",
    "drift": "emulator.published.Drift: kriging course",
    "committee": "gp.committee.Committee: members amplitudes",
    "component_kriging": "gp.components.ComponentKriging: members leading scores blends",
    "ordinary_kriging": "gp.kriging.OrdinaryKriging: warp directions kernel nugget points whitener",
    "simple_kriging": "gp.kriging.SimpleKriging: warp directions kernel nugget points whitener",
    "kernel_settings": "gp.tuning.KernelSettings: kernel nugget warp",
    "warp": "gp.warp.Warp: low span offset power decades",
    "readout": "surrogate.readout.Readout: columns weights offset spread",
    "bounded": "surrogate.scales.Bounded: low high",
    "power": "surrogate.scales.Power: power offset top low high",
    "logistic": "surrogate.scales.Logistic: low high margin",
    "identity": "surrogate.scales.Identity:",
    "log": "surrogate.scales.Log:",
    "sqrt": "surrogate.scales.Sqrt:",
    "logit": "surrogate.scales.Logit: low high",
    # Posteriors
    "chain": "calibration.inference.conditional.Chain: position means scales log_step nuisance "
    "divergences",
    "tuning": "calibration.inference.chains.Tuning: geometry mode_shares curved rivals",
    "rivals": "calibration.inference.chains.Rivals: positions scales open",
    "joint_draw": "calibration.inference.chains.JointDraw: state mean scale error bias",
    "smc": "calibration.inference.samplers.SMC: steps leaps particles",
    "discrepancy": "calibration.likelihood.discrepancy.Discrepancy: kernel rho time_scale ratio",
    "limits": "calibration.likelihood.censoring.Limits: censored lower upper",
    "geometry": "calibration.inference.samplers.Geometry: scale modes count rounds learnt",
    "mixture": "calibration.inference.mixture.Mixture: weights centres scales whiteners",
    "random_walk": "calibration.inference.samplers.RandomWalk: steps leaps",
    "nuts": "calibration.inference.samplers.NUTS: max_doublings steps",
    "bias": "calibration.likelihood.bias.Bias: kernel rho initial modular exact",
    "counts": "calibration.likelihood.counts.Counts:",
    "negative_binomial": "calibration.likelihood.counts.NegativeBinomial: counts typical link",
    "emulator_error": "calibration.likelihood.emulator_error.EmulatorError: loadings remainder "
    "typical like_inputs is_in_doubt",
    "gaussian_noise": "calibration.likelihood.gaussian_noise.GaussianNoise: link shape rate "
    "level_sd learnt error_bars bias_scale dof root",
    "grid": "calibration.likelihood.grid.Grid: data labels variables coordinates group cells used "
    "run_size",
    "residual_model": "calibration.likelihood.residuals.ResidualModel: bias noise layout solver "
    "spectrum limits per_output",
    "nuisance": "calibration.likelihood.residuals.Nuisance: noise rho_position imputed normals "
    "log_step fading log_error scores",
    "identity_link": "calibration.likelihood.links.IdentityLink:",
    "log_link": "calibration.likelihood.links.LogLink: floor",
    "root_link": "calibration.likelihood.links.RootLink:",
    "noise": "calibration.likelihood.noise.Noise: shape rate per_time discount per_output "
    "relative dof",
    "known_noise": "calibration.likelihood.noise.KnownNoise: variance covariance",
    "noise_state": "calibration.likelihood.noise_law.NoiseState: variance level weights",
    "problem": "calibration.inference.problem.Problem: inputs parts sampler policy",
    "part": "calibration.likelihood.part.Part: inputs takes data models error copula",
    "observation_layout": "calibration.likelihood.layout.ObservationLayout: observed stored "
    "elapsed site coordinates group times groups clock step",
    "spectrum": "calibration.likelihood.spectrum.Spectrum: stages log_variances centre",
    "spectrum_stage": "calibration.likelihood.spectrum.Stage: members vectors source",
    "table": "calibration.likelihood.table.Table: observations labels variables stencil slot site "
    "stored group run_size",
    "fit_statistics": "calibration.inference.statistics.FitStatistics: squares products widening "
    "curvatures bend",
    "draws": "calibration.results.draws.Draws: positions inputs sweep kept parts statistics "
    "log_evidences",
    "part_draws": "calibration.results.draws.PartDraws: variance rho field bias fading joint",
    "posterior": "calibration.results.posterior.Posterior: _problem _forms _draws _state "
    "_statistics _keep _shown _plan",
    "calibration_plan": "calibration.decisions.Plan: experiments policy",
    "experiment_plan": "calibration.decisions.ExperimentPlan: setting used cells held "
    "learns_noise even_error_bars solver",
    "solver": "calibration.decisions.Solver: dense imputes patches leading",
    "calibration_policy": "calibration.decisions.Policy: many large most_imputed "
    "most_imputed_at_a_site fewest_sites_to_impute most_factored_for_each_rho most_factored patch "
    "least_bend",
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
