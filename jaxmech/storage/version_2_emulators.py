"""Version 2's two kinds of emulator as version 3's one, with the plans that they followed."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmech.storage.description import Reader
from jaxmech.storage.rewriting import Node, Rewriter, node

_RESPONSES = [
    *(node("FadingMemories", ridge=ridge) for ridge in (1e-3, 1e-1, 10.0)),
    *(node("ForcedFlowMap", ridge=ridge) for ridge in (1e-8, 1e-5, 1e-2)),
    node("HiddenStates"),
]


def _listed(flags: Any) -> list[int]:
    return np.flatnonzero(flags).tolist()


class Emulators(Rewriter):
    def _first(self, array: Node, ndim: int) -> np.ndarray:
        """Of a batch, whose members share one plan."""
        values = self._get(array)
        return values.reshape(-1, *values.shape[values.ndim - ndim :])[0]

    def _reasons(self, choice: Node | None) -> list[str]:
        if choice is None or self._get(choice["fields"]["errors"]).ndim > 1:
            return []
        old = choice["fields"]
        rows = zip(old["names"], self._get(old["errors"]), self._get(old["weights"]), strict=True)
        return [
            "errors on held-out runs, in units of the spread between runs:",
            *(f"  {name}  error {error:.3g} weight {weight:.2f}" for name, error, weight in rows),
            *(f"  not tried: {reason}" for reason in old["passed_over"]),
        ]

    def _kept(self, rows: Node, count: int, masked: np.ndarray, old: Node, dropped: list) -> Node:
        empty, inputs = masked.all(axis=0), self._get(old["inputs"]).shape[-1]
        return node(
            "Kept",
            shape=[count, inputs, *masked.shape],
            rows=self._first(rows, 1).tolist(),
            inputs=old["_design"]["fields"]["used"],
            dropped=dropped,
            empty=_listed(empty),
            gaps=_listed(masked & ~empty),
        )

    def _candidate(
        self, dynamics: Node | None, scale: Node | None, kriging: Node, **_: Any
    ) -> Node:
        power = scale and float(self._get(scale["fields"]["power"]).min())
        by_component = kriging["class"] == "ComponentKriging"
        return node("Candidate", dynamics=dynamics, power=power, by_component=by_component)

    def Emulator(
        self, _recipe: Node, _learnt: Node, _y: Node, _given_order: Node, _rows: Node, **old: Any
    ) -> Node:
        recipe, learnt, y = _recipe["fields"], _learnt["fields"], self._first(_y, 3)
        field, dropped = learnt["field"]["fields"], old.pop("_dropped_cells")
        places = np.argsort(self._get(_given_order), axis=-1)
        rows = self._put(np.take_along_axis(self._get(_rows), places, axis=-1))
        masked = np.zeros((y.shape[1], y.shape[2] + len(dropped)), bool)
        if old["_readout"] is not None:
            masked = np.isnan(self._first(old["_readout"]["fields"]["offset"], 2))
        kernel, published = recipe["kernel"], _recipe["class"] == "Published"
        if published:
            kernel = node("KernelSettings", kernel=kernel, nugget=recipe["nugget"], warp=False)
        lags, pins = recipe["lags"]["fields"], kernel["fields"]
        given = {"kernel": pins["kernel"]["fields"]["range"], "nugget": pins["nugget"]}
        given |= {"columns": recipe["spatial"], "G": lags["G"], "W": lags["W"]}
        x = self._first(old["inputs"], 2)[places.reshape(-1, len(y))[0]]
        sites = (x[:, None] == x[None]).all(axis=2).argmax(axis=1).tolist()
        request = node("Request", lags=lags["lags"], transform=node("Identity"), published=True)
        if not published:
            request = node(
                "Request",
                learns_kernel=given["kernel"] is None,
                warp=pins["warp"],
                given=sorted(name for name in given if given[name]),
                pinned=recipe["pinned"] and bool(recipe["dynamics"]),
                **{key: recipe[key] for key in ("dynamics", "transform")},
                lags=lags["lags"],
            )
        plan = node(
            "Plan",
            kept=self._kept(rows, int(self._first(_rows, 1)[-1]), masked, old, dropped),
            request=request,
            size=len(y),
            candidates=[self._candidate(**member["fields"]) for member in field["members"]],
            groups=self._first(learnt["groups"], 1).tolist(),
            sites=field["errors"]["fields"]["noise"] and sites,
            has_floor=field["scale"] is not None,
            varying_start=bool(np.ptp(y[:, 0], axis=0).any()),
            reasons=self._reasons(learnt["choice"]),
        )
        return node(
            "Emulator",
            plan=plan,
            settings=node(
                "Settings", lags=recipe["lags"], spatial=recipe["spatial"], kernel=kernel
            ),
            stack=learnt["field"],
            validation=node("Validation", y=_y, rows=rows, **learnt["validation"]["fields"]),
            lags=learnt["lags"],
            **old,
        )

    def ForcedEmulator(
        self, _model: Node, _runs: Node, _forcing: Node | None, _channels: Any, **old: Any
    ) -> Node:
        model, runs = _model["fields"], _runs["fields"]
        y, u, checked = self._get(runs["y"]), self._get(runs["u"]), runs["validation"]["fields"]
        (*batch, count, times, cells), shared = y.shape, u.shape[-3] == 1
        put = lambda values: self._put(values, tuple(batch))
        weights = self._first(checked["choice"]["fields"]["weights"], 1)
        every = len(model["committees"]) == len(_RESPONSES)
        kinds = _RESPONSES if every else [_RESPONSES[k] for k in _listed(weights)]
        masked, rows = np.isnan(self._first(runs["y"], 3)[0]), self._get(runs["rows"])
        asked = dict(dynamics=None, learns_kernel=True, warp=True, given=["forcing"])
        forcing = node(
            "ForcingPlan",
            shared=shared,
            later=checked["first"] + 1 if checked["first"] else None,
            distinct=[0] * shared,
            components=self._get(model["scaling"]["fields"]["basis"]).shape[-2],
            responses=kinds,
        )
        plan = node(
            "Plan",
            kept=self._kept(runs["rows"], int(rows.max()) + 1, masked, old, []),
            request=node(
                "Request",
                lags=node("Lags", order=2),
                transform=self._transform(model["scale"]),
                **asked,
            ),
            size=count,
            candidates=[],
            forcing=forcing,
            reasons=self._reasons(checked["choice"]),
        )
        offset, own = np.where(masked.all(axis=0), np.nan, 0)[None], np.arange(cells)[:, None]
        readout = node(
            "Readout",
            columns=put(own),
            weights=put(np.ones(own.shape)),
            offset=put(offset),
            spread=put(np.zeros(offset.shape)),
        )
        in_order = np.argsort(rows, axis=-1)[..., None, None]
        known = put(np.ones(times, bool))
        return node(
            "Emulator",
            plan=plan,
            coordinate_names=None,
            settings=self._default_settings(count, cells, tuple(batch)),
            stack=self._responses(
                model, kinds, self._put(u[..., 0, :, :]), put(np.ones((1, cells), bool))
            ),
            readout=readout if np.isnan(offset).any() else None,
            validation=self._validation(runs, model["scale"], model["spread"]),
            forced=node(
                "Forced",
                series=_forcing,
                response=None,
                known=known,
                time=runs["time"],
                channels=_channels,
            ),
            run_series=runs["u"] if shared else self._put(np.take_along_axis(u, in_order, axis=-3)),
            **old,
        )

    def _responses(self, model: Node, kinds: list[Node], series: Node, varies: Node) -> Node:
        law, rows = dict(model["errors"]["fields"]), model["row_variance"]
        shared = {"series": series, "shares_start": model["shares_start"]}
        trend = {"kriging": rows["fields"]["krigings"][0], "scaling": model["scaling"], **shared}
        trend["start"] = self._put(np.nan_to_num(self._get(model["start"])))
        others = {"scale": None, "varies": varies, "kriging": None, "values": None}
        members = [
            node(
                "Member", dynamics=kind, trend=node("ResponseTrend", filters=own, **trend), **others
            )
            for kind, own in zip(kinds, model["committees"], strict=True)
        ]
        draws = node("SeriesDraws", shares=law.pop("shares"), patterns=law.pop("patterns"))
        errors = node(
            "SeriesError", spread=model["spread"], support=model["experience"], **shared, **law
        )
        return node(
            "Field",
            members=members,
            weights=model["weights"],
            scale=model["scale"],
            row_variance=rows,
            errors=errors,
            draws=draws,
        )

    def _validation(self, runs: Node, scale: Node | None, spread: Node) -> Node:
        """Errors take the place of the centres."""
        old, y, unit = runs["validation"]["fields"], self._get(runs["y"]), self._get(spread)
        truth = np.take_along_axis(y, self._get(old["runs"])[..., None, None], axis=-3)
        if scale is not None:
            record = {"kind": scale["class"].lower(), "values": scale["fields"]}
            forward = lambda scale, y: scale.forward(y)
            for _ in y.shape[:-3]:
                forward = jax.vmap(forward)
            own = Reader(Path(), self.arrays, None, []).build(record)
            truth = np.asarray(forward(own, jax.numpy.asarray(truth)))
        unit = np.where(unit > 0, unit, 1)
        errors, std = (
            self._put((part / unit[..., None, None, :]).astype(np.float32))
            for part in (truth - self._get(old["centre"]), np.nan_to_num(self._get(old["std"])))
        )
        given = {"y": self._put(np.nan_to_num(y)), "rows": runs["rows"], "runs": old["runs"]}
        return node(
            "Validation", errors=errors, std=std, unit=self._put(unit), first=old["first"], **given
        )

    def _transform(self, scale: Node | None) -> Node | None:
        if scale is None or scale["class"] == "Bounded":
            return None if scale else node("Identity")
        ends = {k: float(self._get(v).min()) for k, v in scale["fields"].items()}
        if scale["class"] == "Logistic":
            return node("Logit", low=ends["low"], high=ends["high"])
        return node("Sqrt" if ends["power"] else "Log")

    def _default_settings(self, runs: int, cells: int, batch: tuple[int, ...]) -> Node:
        one, width = self._put(1.0, batch), min(cells, 50)
        lags = node(
            "LagSettings",
            lags=node("Lags", order=2),
            columns=node(
                "DiagonalColumns", n=self._put(2.0, batch), d=self._put(np.full(width, 0.01), batch)
            ),
            G=None,
            W=None,
            M0=one,
            amplitude=one,
            episodes=node(
                "Episodes", runs=runs, locations=cells, rows=min(runs, 200), columns=width
            ),
        )
        matern = node("Matern", range=None, smoothness=2.5)
        kernel = node("KernelSettings", kernel=matern, nugget=None, warp=True)
        return node("Settings", lags=lags, spatial=None, kernel=kernel)
