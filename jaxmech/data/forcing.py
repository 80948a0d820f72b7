"""The series that drive a simulator, matched to its runs, times and channels by their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmech import checks
from jaxmech.data.arrays import as_float_array, fill_values, not_finite, on_host
from jaxmech.data.axes import Axis
from jaxmech.data.inputs import NamedInputs, Names
from jaxmech.data.labelled import Labelled, from_xarray, timed
from jaxmech.data.runs import paired, unpack_runs
from jaxmech.data.stacking import is_labelled
from jaxmech.data.tables import Table, as_frame, as_table, is_series, is_xarray

_UNEVEN = 0.12  # of a step, which lets calendar months pass


class Forcing(NamedTuple):
    """Values (series, T, k): one series, or one for each run. Labels that are absent are None."""

    values: Array
    time: Axis | None = None
    channels: Names | None = None
    runs: Axis | None = None

    def by_channel(self, names: Names | None, count: int) -> "Forcing":
        """With the channels that an emulator was fitted to, in its order."""
        if names and self.channels and sorted(names) == sorted(self.channels):
            order = np.array([self.channels.index(name) for name in names])
            return self._replace(values=self.values[..., order], channels=names)
        if (names and self.channels) or self.values.shape[2] != count:
            raise ValueError(
                f"`forcing` has the channels {self.channels or self.values.shape[2]}, but the "
                f"emulator's runs had {names or count}. Give those, with time along the first axis."
            )
        return self

    def for_runs(self, x: NamedInputs) -> "Forcing":
        if len(self.values) not in (1, len(x.x)):
            raise ValueError(
                f"`forcing` has shape {self.values.shape}, but there are {len(x.x)} runs. Give "
                "(runs, times, channels), or (times, channels) if they share one series."
            )
        if len(self.values) == 1:
            return self
        return self._replace(values=self.values[paired(x, self.runs, "forcing")], runs=x.runs)

    def during(self, time: Axis | None) -> "Forcing":
        """Cut to these times, if it is labelled and covers them."""
        if time is None or not time.is_ordered or self.time is None or not self.time.is_ordered:
            return self
        return self.at_times(time, 0) if (self.time.find(time) >= 0).all() else self

    def at_times(self, time: Axis | None, count: int) -> "Forcing":
        """At the outputs' times. A labelled series may begin earlier and go on longer."""
        if time is None or time.values is None or self.time is None:
            if self.values.shape[1] != count:
                raise ValueError(
                    f"`forcing` has {self.values.shape[1]} times, but the outputs have {count}. "
                    "Give (runs, times, channels) or (times, channels), the initial time included."
                )
            return self
        places = self.time.find(time)
        if (places < 0).any() or (np.diff(places) != 1).any():
            raise ValueError(
                f"`forcing` has the times {self.time.shown()}, but the outputs have "
                f"{time.shown()}. Give it one value for each of those, and none between: sum or "
                "average a finer one."
            )
        return self._replace(values=self.values[:, places], time=time)


def time_step(time: Axis | None, name: str) -> float | None:
    """The step of evenly spaced times, if they are numbers or dates."""
    if time is None or not time.is_ordered or len(steps := np.diff(time.numbers())) == 0:
        return None
    if not (np.abs(steps - (step := float(np.median(steps)))) < _UNEVEN * abs(step)).all():
        raise ValueError(
            f"The times of `{name}` are not evenly spaced: {time.shown()}. Forced dynamics are "
            "learnt for one step, so resample it, as with jm.stack_runs(runs, times)."
        )
    return step


def _warn_of_start(given: Axis, trained: Axis) -> None:
    if bool(given.clock) == bool(trained.clock) and trained.find(given.take([0]))[0] != 0:
        checks.warn(
            f"`forcing` starts at {given.shown([0])}, and the runs at {trained.shown([0])}. The "
            "prediction begins from the runs' initial state at the series' own start. If it should "
            "begin when they did, cut or extend the series to that time."
        )


def scenario_times(given: Axis | None, count: int, trained: Axis | None) -> Axis | None:
    """A new series' own times, if their step is the runs'; else the runs', cut or continued."""
    step = time_step(trained, "y")
    if given is not None:
        own = time_step(given, "forcing")
        dated = [axis is not None and axis.kind in "mMC" for axis in (given, trained)]
        if own and step and (abs(own / step - 1) > _UNEVEN or dated[0] != dated[1]):
            raise ValueError(
                f"`forcing` has the times {given.shown()}, whose step is not that of the runs, "
                f"{trained and trained.shown()}. Resample it, or pass a plain array to go by "
                "position."
            )
        if trained is not None and trained.is_ordered and given.is_ordered:
            _warn_of_start(given, trained)
        return given
    if trained is None or trained.values is None or count <= len(trained.values):
        return trained and trained.take(range(count))
    if step is None or np.ptp(np.diff(numbers := trained.numbers())) > 1e-4 * abs(step):
        return Axis(trained.name)
    ticks = numbers[0] + (numbers[-1] - numbers[0]) / (len(numbers) - 1) * np.arange(count)
    return trained.at(ticks.astype(int) if trained.kind in "iu" else ticks)


def _of_table(table: Table, time: str) -> Forcing:
    """A column for each channel; in long form, with the run that each row belongs to."""
    labels = table.column("run") if "run" in table.names else None
    try:
        table = timed(table.without("run"), time)
    except jax.errors.JAXTypeError:
        raise TypeError(
            "The times of `forcing` are traced, but only its channels can be. Under jit or vmap, "
            "give the times as a NumPy array, or leave them out."
        ) from None
    columns = [
        as_float_array(column, f"forcing[{name!r}]")
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    if not columns or len({c.shape[-1:] for c in columns}) > 1 or not columns[0].ndim:
        raise ValueError("`forcing` must have a column for each channel, all of one length.")
    values, index = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1), table.index
    names = tuple(map(str, table.names)) if table.is_named else None
    if labels is None:
        return Forcing(values if values.ndim == 3 else values[None], index, names)
    runs, which = np.unique(np.asarray(labels), return_inverse=True)
    clock = np.zeros(len(which)) if index is None or not index.is_ordered else index.numbers()
    rows = np.lexsort((clock, which))
    if np.ptp(np.bincount(which)) or np.ptp(clock[rows].reshape(len(runs), -1), axis=0).any():
        raise ValueError("The runs in `forcing` have different times. Give each the same ones.")
    rows = rows.reshape(len(runs), -1)
    return Forcing(values[rows], index and index.take(rows[0]), names, Axis.of("run", runs))


def _of_labelled(given: Labelled) -> Forcing:
    (time, *across), labels = given.labels.axes, given.labels
    values = given.values if given.runs is not None else given.values[None]
    if len(across) > 1:
        raise ValueError(
            f"`forcing` has the dimensions {labels.dims}, but only one may count channels. Call "
            "the runs' dimension `run`, or stack the others."
        )
    names = tuple(v.name for v in labels.variables) or (across[0].values if across else None)
    values = jnp.asarray(values.reshape(*values.shape[:2], -1), float)
    return Forcing(
        values, time if time.values else None, names and tuple(map(str, names)), given.runs
    )


def _unpacked(forcing: Any, time: str, run: str, bare: tuple[int, int] | None) -> Forcing:
    if is_xarray(forcing):
        array = forcing.to_dataarray("variable") if hasattr(forcing, "data_vars") else forcing
        array = array.rename({run: "run"}) if run != "run" and run in array.dims else array
        several = "run" in array.dims or array.ndim > 2
        return _of_labelled(from_xarray(array, "forcing", several, time))
    items = list(forcing.values()) if isinstance(forcing, Mapping) else forcing
    if isinstance(items, list | tuple) and any(map(is_labelled, items)):
        if not (isinstance(forcing, Mapping) and all(map(is_series, items))):
            stacked = unpack_runs(forcing, time, "forcing")
            assert stacked is not None
            return _of_labelled(stacked)
    if (table := as_frame(forcing) or as_table(forcing)) is not None:
        return _of_table(table, time)
    values = as_float_array(forcing, "forcing")
    if not 0 < values.ndim <= 3 or not values.size:
        raise ValueError(
            f"`forcing` has shape {values.shape}, but must be (times, channels), or (runs, times, "
            "channels)."
        )
    one_channel = values.ndim == 1 or (values.shape == bare and len(set(values.shape)) == 2)
    values = values[..., None] if one_channel else values
    return Forcing(values if values.ndim == 3 else values[None])


def read_forcing(
    forcing: Any, time: str = "time", run: str = "run", bare: tuple[int, int] | None = None
) -> Forcing:
    """In the order of time. An array of the `bare` shape (runs, times) has one channel."""
    read = _unpacked(forcing, time, run, bare)
    if read.time is not None and read.time.is_ordered:
        order = np.argsort(read.time.numbers(), kind="stable")
        read = read._replace(values=read.values[:, order], time=read.time.take(order))
    return read


def require_values(values: Array) -> Array:
    """A gap in a forcing would spoil every later time."""
    array = on_host(values)
    if checks.found(bad := fill_values(array, axis=(0, 1)) | not_finite(array)):
        _, time, channel = np.argwhere(bad)[0]
        raise ValueError(
            f"`forcing` holds {array[bad][0].item():g}, first at time {time} of channel "
            f"{channel}. Fill its gaps with the values that the simulator was given."
        )
    return values
