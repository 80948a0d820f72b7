"""From format version 1 to version 2. Any array may have leading axes that a `vmap` added."""

from typing import Any

import numpy as np

from jaxmech._numerics.batches import spread_subset

Node = dict[str, Any]


def migrate(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    return _Migration(arrays).rewrite(description)


def _node(name: str, /, **fields: Any) -> Node:
    return {"class": name, "fields": fields}


class _Migration:
    """A method named after a stored class rewrites it. It gets the fields, already rewritten."""

    def __init__(self, arrays: dict[str, np.ndarray]):
        self.arrays = arrays

    def rewrite(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.rewrite(item) for item in node]
        if not isinstance(node, dict) or "class" not in node:
            return node
        name, fields = node["class"], {k: self.rewrite(v) for k, v in node["fields"].items()}
        rule = getattr(self, name, None) if name[:1].isupper() else None
        return _node(name, **fields) if rule is None else rule(**fields)

    def _get(self, node: Node) -> np.ndarray:
        return self.arrays[node["array"]]

    def _put(self, values: Any, batch: tuple[int, ...] = ()) -> Node:
        name, values = f"migrated.{len(self.arrays)}", np.asarray(values)
        self.arrays[name] = np.broadcast_to(values, (*batch, *values.shape))
        return {"array": name}

    def Labels(self, dims: list[str], values: list[Any], dtypes: list[str]) -> Node:
        axes = [
            _node("Axis", name=name, values=ticks, dtype=dtype, clock=None, attrs=[])
            for name, ticks, dtype in zip(dims, values, dtypes, strict=True)
        ]
        return _node("Labels", axes=axes, variables=[], extras=[], attrs=[])

    # Emulators

    def Design(self, **fields: Any) -> Node:
        return _node("Design", levels=None, **fields)

    def Kriging(self, centred: bool, **fields: Any) -> Node:
        return _node("OrdinaryKriging" if centred else "SimpleKriging", directions=None, **fields)

    def KrigedTrend(self, kriging: Node, values: Node) -> Node:
        nothing = dict.fromkeys(("dynamics", "scale", "trend", "varies"))
        return _node("Member", kriging=kriging, values=values, **nothing)

    def Doubt(self, krigings: list[Node], weights: Node) -> Node:
        nuggets = np.stack([self._get(k["fields"]["nugget"]) for k in krigings], axis=-1)
        nugget = np.sum(self._get(weights) * nuggets, axis=-1)
        more = {"nugget": self._put(nugget), "stochastic": self._put(False, nugget.shape)}
        return _node("RowVariance", krigings=krigings, weights=weights, **more)

    def ErrorModel(self, left_out: Node, **fields: Any) -> Node:
        return _node("ErrorModel", patterns=left_out, level=None, noise=None, **fields)

    def Field(self, members: list[Node], kriging: Node, remainder: Node, **old: Any) -> Node:
        """The remainder, which was added to the stack, is added to each member."""

        def member(**fields: Any) -> Node:
            return _node("Member", **self.KrigedTrend(kriging, remainder)["fields"] | fields)

        parts = [m["fields"] for m in members]
        stack = [
            member(dynamics=p["dynamics"], trend=p["trend"], varies=old["varies"]) for p in parts
        ]
        weights = [self._get(part["weight"]) for part in parts]
        rest = np.ones(self._get(remainder).shape[:-3]) - sum(weights)
        if rest.max() > 1e-9:
            drift = old["drift"] and _node("Drift", kriging=kriging, course=old["drift"])
            stack, weights = [*stack, member(trend=drift)], [*weights, rest]
        return _node(
            "Field",
            members=stack,
            weights=self._put(np.stack(weights, axis=-1)),
            scale=None,
            row_variance=old["doubt"],
            errors=old["errors"],
            draws=_node("BlendedDraws", paths=old["paths"]),
        )

    def Recipe(self, published: bool, kernel: Node, nugget: Node | None, **old: Any) -> Node:
        shared = {"lags": old["lags"], "spatial": old["spatial"], "transform": None}
        if published:
            return _node("Published", kernel=kernel, nugget=nugget, **shared)
        settings = _node("KernelSettings", kernel=kernel, nugget=nugget, warp=old["warp"])
        return _node(
            "Stacked", kernel=settings, dynamics=old["dynamics"], pinned=old["pinned"], **shared
        )

    def Learnt(self, field: Node, lags: Node, choice: Node | None, **old: Any) -> Node:
        errors = field["fields"]["errors"]["fields"]
        *batch, runs, _, _ = self._get(field["fields"]["members"][0]["fields"]["values"]).shape
        validation = _node(
            "Validation",
            runs=self._put(spread_subset(runs, 100), tuple(batch)),
            errors=errors["patterns"],
            std=old["left_out_std"],
            unit=errors["unit"],
        )
        posterior = _node(
            "LagPosterior", model=lags, columns=old["columns"], spatial=old["spatial"]
        )
        groups = self._put(np.arange(runs), tuple(batch))
        return _node(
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
            field["draws"] = _node("PosteriorDraws", lags=lags, y=y, paths=paths, columns=columns)
        return _node(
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
            a["fields"] for a in (emulator["labels"] or _node("", axes=[]))["fields"]["axes"][1:]
        ]
        places = self._get(emulator["coordinates"])
        if not axes or places.shape[-1] != len(axes) or places.ndim > 2:
            return None
        same = (
            set(column) == set(a["values"] or ()) for column, a in zip(places.T, axes, strict=True)
        )
        return [axis["name"] for axis in axes] if all(same) else None

    def Sensors(self, **fields: Any) -> Node:
        return _node("Sensors", _coordinates=None, **fields)

    # Posteriors

    def Inputs(self, prior: Node, order: list[int], **fields: Any) -> Node:
        """The names of held inputs that are not in the prior were not stored."""
        names = prior["fields"]["names"]
        names = names + [""] * (len(order) - len(names))
        return _node("InputMap", prior=prior, order=order, names=names, levels=None, **fields)

    def Prior(self, **fields: Any) -> Node:
        return _node("Prior", _constraints=[], **fields)

    def Noise(self, **fields: Any) -> Node:
        return _node("Noise", per_output=False, relative=False, dof=None, **fields)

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
        return _node("GaussianNoise", link=_node("IdentityLink"), **prior, **nothing)

    def ResidualModel(self, noise: Node, observed: Node, coordinates: Node, **fields: Any) -> Node:
        *batch, times, sites = self._get(observed).shape
        stored, elapsed, group = (
            self._put(values, tuple(batch))
            for values in (np.arange(times), np.ones(times), np.zeros(sites, int))
        )
        rows = {"observed": observed, "stored": stored, "elapsed": elapsed, "times": times}
        sheet = _node("Sheet", site=None, coordinates=coordinates, group=group, groups=1, **rows)
        law = self._law(noise, tuple(batch), times)
        return _node("ResidualModel", noise=law, sheet=sheet, spectrum=None, **fields)

    def Bias(self, **fields: Any) -> Node:
        return _node("Bias", exact=True, **fields)

    def Problem(self, inputs: Node, sampler: Node, **fields: Any) -> Node:
        part = _node(
            "Part", inputs=inputs, takes=list(range(len(inputs["fields"]["free"]))), **fields
        )
        return _node("Problem", inputs=inputs, parts=[part], sampler=sampler)

    def Nuisance(self, variance: Node, log_step: Node, **fields: Any) -> Node:
        values, steps = self._get(variance)[..., None], self._get(log_step)[..., [0, 1, 1]]
        level = self._put(np.zeros(1), values.shape[:-2])
        noise = _node("NoiseState", variance=self._put(values), level=level, weights=None)
        return _node("Nuisance", noise=noise, normals=None, log_step=self._put(steps), **fields)

    def Chain(self, mean: Node, nuisance: list[Node], **fields: Any) -> Node:
        return _node("Chain", means=[mean], nuisance=[nuisance], **fields)

    def EmulatorError(self, loadings: Node, remainder: Node) -> Node:
        """One error served every mode."""
        parts = np.expand_dims(self._get(loadings), -4), np.expand_dims(self._get(remainder), -3)
        return _node("EmulatorError", loadings=self._put(parts[0]), remainder=self._put(parts[1]))

    def Tuning(self, error: Node, **fields: Any) -> Node:
        return _node("Tuning", errors=[error], **fields)

    def Draws(
        self, positions: Node, inputs: Node, kept: Node, variance: Node, **fields: Any
    ) -> Node:
        """The variance and rho were stored for every draw, as if each were a sweep."""
        *batch, _, draws, _ = self._get(inputs).shape
        own = _node("PartDraws", variance=self._put(self._get(variance)[..., None]), **fields)
        sweep = self._put(np.arange(draws), tuple(batch))
        return _node(
            "Draws", positions=positions, inputs=inputs, sweep=sweep, kept=kept, parts=[own]
        )

    def Posterior(self, data: Node, labels: Node | None, _sites: Node, **fields: Any) -> Node:
        sites = dict(_sites["fields"])
        *batch, columns, _ = self._get(sites["coordinates"]).shape
        size = [self._get(data).shape[len(batch)], sites.pop("total_cells")]
        group = self._put(np.zeros(columns, int), tuple(batch))
        grid = _node(
            "Grid", data=data, labels=labels, variables=[], group=group, run_size=size, **sites
        )
        return _node("Posterior", _layouts=[grid], _evidence=None, _shown=0, **fields)
