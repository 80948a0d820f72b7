"""One labelled axis: its ticks as plain values, and the matching of other ticks to them."""

import datetime
import importlib
from typing import Any

import equinox as eqx
import numpy as np

from jaxmech import checks
from jaxmech.data import clocks

Attributes = tuple[tuple[str, Any], ...]

_ROUNDING = 0.005  # of the gap to the next tick
_CALENDAR_FIELDS = "year", "month", "day", "hour", "minute", "second", "microsecond"


def plain_attributes(attrs: Any) -> Attributes:
    """The attributes that are words or numbers, which a file can hold."""
    items = ((str(k), v.item() if isinstance(v, np.generic) else v) for k, v in dict(attrs).items())
    return tuple((k, v) for k, v in items if isinstance(v, str | int | float) and v == v)


def listed(items: Any, most: int = 4) -> str:
    items = [str(item) for item in items]
    return "[" + ", ".join(items[:most] + ["..."] * (len(items) > most)) + "]"


class Axis(eqx.Module):
    """A dimension's name and ticks; `values` is None if it has none.

    JAX cannot trace words or dates, so they are held as static Python values. `dtype` is NumPy's,
    and `clock` is the time zone of dates, which are then held in UTC, or their cftime calendar.
    Of periods, it is how many seconds each lasts.
    """

    name: str = eqx.field(static=True)
    values: tuple[Any, ...] | None = eqx.field(static=True, default=None)
    dtype: str = eqx.field(static=True, default="<f8")
    clock: str | None = eqx.field(static=True, default=None)
    attrs: Attributes = eqx.field(static=True, default=())

    @classmethod
    def of(cls, name: Any, ticks: Any, attrs: Any = ()) -> "Axis":
        """From an array, a list, or a pandas index or column."""
        name, attrs, zone = str(name), plain_attributes(attrs), None
        if ticks is None:
            return cls(name)
        if (zone := getattr(getattr(ticks, "dtype", None), "tz", None)) is not None:
            ticks = ticks.array.tz_convert("UTC").tz_localize(None)
        array = np.asarray(ticks)
        first: Any = array.flat[0] if array.size and array.dtype == object else None
        if hasattr(first, "end_time"):  # pandas' periods, which are held as their names
            seconds = (first.end_time - first.start_time).total_seconds()
            return cls(
                name, tuple(map(str, array)), array.astype(str).dtype.str, str(seconds), attrs
            )
        if hasattr(first, "calendar"):
            dates = (tuple(getattr(date, part) for part in _CALENDAR_FIELDS) for date in array)
            return cls(name, tuple(dates), "cftime", first.calendar, attrs)
        if isinstance(first, datetime.date):
            if (zone := getattr(first, "tzinfo", None)) is not None:
                array = [date.astimezone(datetime.UTC).replace(tzinfo=None) for date in array]
            array = np.array(array, "datetime64[us]")
        elif first is not None and not any(isinstance(item, str) for item in array):
            array = np.array(array.tolist()) if np.ndim(first) == 0 else array
        if array.dtype.kind not in "biufmM":
            array = np.array([str(item) for item in array])
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        return cls(
            name, tuple(plain.tolist()), array.dtype.str, zone and clocks.zone_name(zone), attrs
        )

    def as_time(self) -> "Axis":
        """With text read as numbers or ISO dates, if that is what it holds."""
        if self.kind != "U" or self.clock or not self.values:
            return self
        if (ticks := clocks.parsed(words := list(self.values))) is not None:
            return Axis.of(self.name, ticks, self.attrs)
        if (row := clocks.unread_date(words)) is not None:
            checks.warn(
                f"`{self.name}` holds the text {words[row]!r} in row {row}, so its entries count "
                "as mere names, in the order given. Parse them, as with pandas' to_datetime or "
                "to_numeric."
            )
        return self

    @property
    def kind(self) -> str:
        """NumPy's letter for the kind of the ticks, and "C" for cftime dates."""
        return "C" if self.dtype == "cftime" else np.dtype(self.dtype).kind

    @property
    def is_ordered(self) -> bool:
        """Whether there are ticks, and values can lie between them."""
        return self.values is not None and self.kind in "iufmMC"

    @property
    def ticks(self) -> np.ndarray | None:
        """As a NumPy array; dates with a time zone are in UTC."""
        if self.values is None:
            return None
        if self.kind != "C":
            return np.array(self.values).astype(self.dtype)
        cftime = importlib.import_module("cftime")
        # xarray takes the calendar from the subclass.
        kind = type(cftime.num2date(0, "days since 2000-01-01", self.clock))
        return np.array([kind(*date) for date in self.values])

    @property
    def index(self) -> Any:
        """The ticks as they were given, with their time zone."""
        if self.kind != "M" or self.clock is None:
            return self.ticks
        pandas = importlib.import_module("pandas")
        return pandas.DatetimeIndex(self.ticks).tz_localize("UTC").tz_convert(self.clock)

    def take(self, indices: Any) -> "Axis":
        values = None if self.values is None else tuple(self.values[i] for i in indices)
        return Axis(self.name, values, self.dtype, self.clock, self.attrs)

    def shown(self, indices: Any = slice(None)) -> str:
        ticks = np.asarray(self.index, object if self.clock else None)[indices]
        if ticks.dtype.kind == "M":
            ticks = np.datetime_as_string(ticks, unit="auto")
        return listed([repr(str(tick)) for tick in ticks] if self.kind == "U" else ticks)

    def numbers(self, other: "Axis | None" = None) -> np.ndarray:
        """Where the ticks of `other`, or these, lie along this ordered axis; NaN if they cannot.

        Dates and durations count in seconds, dates from this axis' first.
        """
        other = self if other is None else other
        other = other.as_time() if self.kind in "MC" else other
        ticks, own = np.asarray(other.ticks), np.asarray(self.take([0]).ticks)
        if other.kind == "U" and other.clock and self.kind in "MC" and len(self.values or ()) > 1:
            if float(other.clock) > 1.5 * np.median(np.abs(np.diff(self.numbers()))):
                raise ValueError(
                    f"`{other.name}` has the periods {other.shown()}, each of which spans several "
                    "stored times. Say what each value is: in jm.Observations, give the period's "
                    "last time, and the time before its first as `total_since` or `mean_since`."
                )
        try:
            if self.kind in "iuf":
                return ticks.astype(float) if other.kind in "iufU" else np.full(len(ticks), np.nan)
            if self.kind == "m" and other.kind == "m":
                return ticks / np.timedelta64(1, "s")
            if self.kind in "MC" and other.kind in "MCU":
                return self._dates(other, own[0])
        except ValueError:  # words that are not numbers or ISO dates
            pass
        return np.full(len(ticks), np.nan)

    def _dates(self, other: "Axis", origin: Any) -> np.ndarray:
        zones = [axis.kind == "M" and axis.clock is not None for axis in (self, other)]
        if zones[0] != zones[1]:
            raise TypeError(
                f"One `{self.name}` has a time zone and the other has none: {other.shown()} "
                f"against {self.shown()}. Give both one, with `tz_localize`."
            )
        dates = np.asarray(other.ticks)
        if other.kind != "C":
            dates = dates.astype("datetime64[us]")
            if self.kind == "M":
                return (dates - origin) / np.timedelta64(1, "s")
            dates = dates.tolist()

        def seconds(date: Any) -> float:  # between calendars, by the date's name
            fields = {part: getattr(date, part) for part in _CALENDAR_FIELDS}
            try:
                start = origin if self.kind == "C" else origin.astype("datetime64[us]").item()
                return (start.replace(**fields) - start).total_seconds()
            except ValueError:
                return np.nan

        return np.array([seconds(date) for date in dates])

    def at(self, numbers: np.ndarray) -> "Axis":
        """An axis like this one, with ticks at these `numbers`."""
        origin, ticks = np.asarray(self.take([0]).ticks)[0], numbers
        if self.kind == "C":
            ticks = [origin + datetime.timedelta(seconds=float(number)) for number in numbers]
        elif self.kind in "mM":
            ticks = np.round(1e6 * numbers).astype("timedelta64[us]")
            ticks = origin + ticks if self.kind == "M" else ticks
        made = Axis.of(self.name, np.asarray(ticks))
        return Axis(self.name, made.values, made.dtype, self.clock, self.attrs)

    def find(self, other: "Axis") -> np.ndarray:
        """The index of each of the other's ticks among these, up to rounding; -1 if absent."""
        assert self.values is not None and other.values is not None
        if not self.is_ordered:
            if other.kind in "M" and (own := self.as_time()).is_ordered:  # in an older file
                return own.find(other)
            places = {str(value): index for index, value in enumerate(self.values)}
            return np.array([places.get(str(value), -1) for value in other.values], int)
        return nearest(self.numbers(), self.numbers(other))


def nearest(known: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The index of each given number among the known, up to rounding or float32; else -1."""
    order = np.argsort(known)
    ordered = known[order]
    closest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, np.nan_to_num(given))
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    gap, size = np.minimum(gaps[:-1], gaps[1:])[closest], np.abs(ordered[closest])
    slack = np.minimum(np.where(np.isfinite(gap), _ROUNDING * gap, 0) + 2e-7 * size, gap / 4)
    return np.where(np.abs(given - ordered[closest]) <= slack, order[closest], -1)
