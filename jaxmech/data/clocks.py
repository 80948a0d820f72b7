"""Telling times from other things: by a column's name, in text, and by their zones."""

import datetime
import re
from typing import Any

import numpy as np

_UNITS = r"year|month|week|day|hour|minute|second|step"
_PLAIN = r"time|date|datetime|timestamp|time[ _]?step"
# As in "Time (s)", "t [h]", "time/ms" and "time_days".
_WITH_UNIT = rf"(\s*[(\[/].*|[ _](n?s|ms|sec|min|h|hr|d|yr|utc|({_UNITS})s?))?"
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d.*)?)?")
_OTHER_DATE = re.compile(r"\d{1,4}[/.-]\w{1,3}[/.-]\d{1,4}\b.*")


def is_time_name(name: Any) -> bool:
    """Whether a column of this name holds nothing but times, wherever it stands."""
    return bool(re.fullmatch(rf"#?\s*({_PLAIN}){_WITH_UNIT}", str(name).strip().lower()))


def may_name_time(name: Any) -> bool:
    """An output might have one of these names too. A capital T is a temperature."""
    own = re.fullmatch(rf"#?\s*(t|elapsed|({_UNITS})s?){_WITH_UNIT}", str(name).strip().lower())
    return is_time_name(name) or bool(own and not re.match(r"T\b", str(name)))


def are_times(words: Any) -> bool:
    """Whether labels such as 0.5, "day_3" or "2020-01-31" stand for times."""
    counted = rf"((t|time|{_UNITS})[ _=]?)?[-+]?\d[\d.e+-]*(\s?(s|min|h|d|({_UNITS})s?))?"
    forms = re.compile(counted, re.IGNORECASE), _ISO_DATE, _OTHER_DATE
    return all(any(form.fullmatch(str(word).strip()) for form in forms) for word in words)


def parsed(words: list[str]) -> np.ndarray | None:
    """Text as numbers or as ISO dates; None if it is neither."""
    words = [word.strip() for word in words]
    try:
        if not all(map(_ISO_DATE.fullmatch, words)):
            return np.array(words, float)
        days = (word + "-01" * (len(word) == 7) for word in words)
        return np.array(list(map(datetime.datetime.fromisoformat, days)))
    except ValueError:
        return None


def unread_date(words: list[str]) -> int | None:
    """The first entry that keeps a column of dates or numbers from being read."""
    odd = [k for k, word in enumerate(words) if parsed([word]) is None]
    dated = [k for k in odd if _OTHER_DATE.fullmatch(words[k].strip())]
    return dated[0] if dated else odd[0] if 0 < 2 * len(odd) < len(words) else None


def zone_name(zone: datetime.tzinfo) -> str:
    """A name that pandas knows. One that has none is shown in UTC, at the same instants."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if path := re.search(r"([A-Z][\w+-]*(/[A-Z][\w+-]*)*)'\)$", repr(zone)):  # dateutil's file
        return path[1] if zone.utcoffset(None) is None else "UTC"
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))
