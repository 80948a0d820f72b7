"""From format version 1 to version 2."""

from typing import Any

import numpy as np

from jaxmech._numerics.batches import spread_subset
from jaxmech.storage.rewriting import Node, Rewriter, node


def migrate(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    return _Migration(arrays).rewrite(description)


class _Migration(Rewriter):
    def Labels(self, dims: list[str], values: list[Any], dtypes: list[str]) -> Node:
        axes = [
            node("Axis", name=name, values=ticks, dtype=dtype, clock=None, attrs=[])
            for name, ticks, dtype in zip(dims, values, dtypes, strict=True)
        ]
        return node("Labels", axes=axes, variables=[], extras=[], attrs=[])

    # Emulators

    def Design(self, **fields: Any) -> Node:
        return node("Design", levels=None, **fields)

    def Kriging(self, centred: bool, **fields: Any) -> Node:
        return node("OrdinaryKriging" if centred else "SimpleKriging", directions=None, **fields)

    def KrigedTrend(self, kriging: Node, values: Node) -> Node:
        nothing = dict.fromkeys(("dynamics", "scale", "trend", "varies"))
        return node("Member", kriging=kriging, values=values, **nothing)

    def Doubt(self, krigings: list[Node], weights: Node) -> Node:
        nuggets = np.stack([self._get(k["fields"]["nugget"]) for k in krigings], axis=-1)
        nugget = np.sum(self._get(weights) * nuggets, axis=-1)
        more = {"nugget": self._put(nugget), "stochastic": self._put(False, nugget.shape)}
        return node("RowVariance", krigings=krigings, weights=weights, **more)

    def ErrorModel(self, left_out: Node, **fields: Any) -> Node:
        return node("ErrorModel", patterns=left_out, level=None, noise=None, **fields)

    def Field(self, members: list[Node], kriging: Node, remainder: Node, **old: Any) -> Node:
        """The remainder, which was added to the stack, is added to each member."""

        def member(**fields: Any) -> Node:
            return node("Member", **self.KrigedTrend(kriging, remainder)["fields"] | fields)

        parts = [m["fields"] for m in members]
        stack = [
            member(dynamics=p["dynamics"], trend=p["trend"], varies=old["varies"]) for p in parts
        ]
        weights = [self._get(part["weight"]) for part in parts]
        rest = np.ones(self._get(remainder).shape[:-3]) - sum(weights)
        if rest.max() > 1e-9:
            drift = old["drift"] and node("Drift", kriging=kriging, course=old["drift"])
            stack, weights = [*stack, member(trend=drift)], [*weights, rest]
        return node(
            "Field",
            members=stack,
            weights=self._put(np.stack(weights, axis=-1)),
            scale=None,
            row_variance=old["doubt"],
            errors=old["errors"],
            draws=node("BlendedDraws", paths=old["paths"]),
        )

    def Recipe(self, published: bool, kernel: Node, nugget: Node | None, **old: Any) -> Node:
        shared = {"lags": old["lags"], "spatial": old["spatial"], "transform": None}
        if published:
            return node("Published", kernel=kernel, nugget=nugget, **shared)
        settings = node("KernelSettings", kernel=kernel, nugget=nugget, warp=old["warp"])
        return node(
            "Stacked", kernel=settings, dynamics=old["dynamics"], pinned=old["pinned"], **shared
        )

    def Learnt(self, field: Node, lags: Node, choice: Node | None, **old: Any) -> Node:
        errors = field["fields"]["errors"]["fields"]
        *batch, runs, _, _ = self._get(field["fields"]["members"][0]["fields"]["values"]).shape
        validation = node(
            "Validation",
            runs=self._put(spread_subset(runs, 100), tuple(batch)),
            errors=errors["patterns"],
            std=old["left_out_std"],
            unit=errors["unit"],
        )
        posterior = node("LagPosterior", model=lags, columns=old["columns"], spatial=old["spatial"])
        groups = self._put(np.arange(runs), tuple(batch))
        return node(
            "Learnt",
            field=field,
            lags=posterior,
            choice=choice,
            validation=validation,
            groups=groups,
        )

    def Emulator(self, _y: Node | None, **fields: Any) -> Node:
        learnt = fields["_learnt"]["fields"]
        field = learnt["field"]["fields"]
        y = _y or field["members"][0]["fields"]["values"]
        *batch, runs, _, outputs = self._get(y).shape
        order, rows, columns = (
            self._put(np.arange(n), tuple(batch)) for n in (runs, runs + 1, outputs)
        )
        if fields["_recipe"]["class"] == "Published":
            lags, paths = learnt["lags"]["fields"]["model"], field["draws"]["fields"]["paths"]
            field["draws"] = node("PosteriorDraws", lags=lags, y=y, paths=paths, columns=columns)
        return node(
            "Emulator",
            _coordinate_names=self._coordinate_names(fields),
            _y=y,
            _given_order=order,
            _rows=rows,
            **fields,
        )

    def _coordinate_names(self, emulator: Node) -> list[str] | None:
        """The space axes' names, if the cells' places are their ticks."""
        axes = [
            a["fields"] for a in (emulator["labels"] or node("", axes=[]))["fields"]["axes"][1:]
        ]
        places = self._get(emulator["coordinates"])
        if not axes or places.shape[-1] != len(axes) or places.ndim > 2:
            return None
        same = (
            set(column) == set(a["values"] or ()) for column, a in zip(places.T, axes, strict=True)
        )
        return [axis["name"] for axis in axes] if all(same) else None

    def Sensors(self, **fields: Any) -> Node:
        return node("Sensors", _coordinates=None, **fields)

    # Posteriors

    def Inputs(self, prior: Node, order: list[int], **fields: Any) -> Node:
        """The names of held inputs that are not in the prior were not stored."""
        names = prior["fields"]["names"]
        names = names + [""] * (len(order) - len(names))
        return node("InputMap", prior=prior, order=order, names=names, levels=None, **fields)

    def Prior(self, **fields: Any) -> Node:
        return node("Prior", _constraints=[], **fields)

    def Noise(self, **fields: Any) -> Node:
        return node("Noise", per_output=False, relative=False, dof=None, **fields)

    def _law(self, noise: Node, batch: tuple[int, ...], times: int) -> Node:
        """The rate was always given by then, so there is no level to learn."""
        old, learnt = noise["fields"], None
        if noise["class"] == "KnownNoise":
            rate = self._get(old["variance"]).reshape(*batch, -1, 1)
            shape = np.ones_like(rate)
        else:
            discount, shape, rate = (
                self._get(old[n])[..., None, None] for n in ("discount", "shape", "rate")
            )
            weights = np.maximum(
                discount ** np.arange(times if old["per_time"] else 1)[:, None], 1e-100
            )
            shape, rate, learnt = weights * shape, weights * rate, self._put([True], batch)
        nothing = dict.fromkeys(("level_sd", "error_bars", "bias_scale", "dof"))
        prior = {"shape": self._put(shape), "rate": self._put(rate), "learnt": learnt}
        return node("GaussianNoise", link=node("IdentityLink"), **prior, **nothing)

    def ResidualModel(self, noise: Node, observed: Node, coordinates: Node, **fields: Any) -> Node:
        *batch, times, sites = self._get(observed).shape
        stored, elapsed, group = (
            self._put(values, tuple(batch))
            for values in (np.arange(times), np.ones(times), np.zeros(sites, int))
        )
        rows = {"observed": observed, "stored": stored, "elapsed": elapsed, "times": times}
        sheet = node("Sheet", site=None, coordinates=coordinates, group=group, groups=1, **rows)
        law = self._law(noise, tuple(batch), times)
        return node("ResidualModel", noise=law, sheet=sheet, spectrum=None, **fields)

    def Bias(self, **fields: Any) -> Node:
        return node("Bias", exact=True, **fields)

    def Problem(self, inputs: Node, sampler: Node, **fields: Any) -> Node:
        part = node(
            "Part", inputs=inputs, takes=list(range(len(inputs["fields"]["free"]))), **fields
        )
        return node("Problem", inputs=inputs, parts=[part], sampler=sampler)

    def Nuisance(self, variance: Node, log_step: Node, **fields: Any) -> Node:
        values, steps = self._get(variance)[..., None], self._get(log_step)[..., [0, 1, 1]]
        level = self._put(np.zeros(1), values.shape[:-2])
        noise = node("NoiseState", variance=self._put(values), level=level, weights=None)
        return node("Nuisance", noise=noise, normals=None, log_step=self._put(steps), **fields)

    def Chain(self, mean: Node, nuisance: list[Node], **fields: Any) -> Node:
        return node("Chain", means=[mean], nuisance=[nuisance], **fields)

    def EmulatorError(self, loadings: Node, remainder: Node) -> Node:
        """One error served every mode."""
        parts = np.expand_dims(self._get(loadings), -4), np.expand_dims(self._get(remainder), -3)
        return node("EmulatorError", loadings=self._put(parts[0]), remainder=self._put(parts[1]))

    def Tuning(self, error: Node, **fields: Any) -> Node:
        return node("Tuning", errors=[error], **fields)

    def Draws(
        self, positions: Node, inputs: Node, kept: Node, variance: Node, **fields: Any
    ) -> Node:
        """The variance and rho were stored for every draw, as if each were a sweep."""
        *batch, _, draws, _ = self._get(inputs).shape
        own = node("PartDraws", variance=self._put(self._get(variance)[..., None]), **fields)
        sweep = self._put(np.arange(draws), tuple(batch))
        return node(
            "Draws", positions=positions, inputs=inputs, sweep=sweep, kept=kept, parts=[own]
        )

    def Posterior(self, data: Node, labels: Node | None, _sites: Node, **fields: Any) -> Node:
        sites = dict(_sites["fields"])
        *batch, columns, _ = self._get(sites["coordinates"]).shape
        size = [self._get(data).shape[len(batch)], sites.pop("total_cells")]
        group = self._put(np.zeros(columns, int), tuple(batch))
        grid = node(
            "Grid", data=data, labels=labels, variables=[], group=group, run_size=size, **sites
        )
        return node("Posterior", _layouts=[grid], _evidence=None, _shown=0, **fields)
