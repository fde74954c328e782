"""From dates and times of day to seconds."""

import re

import numpy as np
import pandas as pd

from gibbspde.tools.arrays import Array

_MONTHS = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS.split()) + "|sept"
# A date is three fields, whose order is settled later. Only ISO dates may lack separators.
_DATE = (
    rf"(?:(?P<a>\d{{4}}|\d\d?|{_MONTH})(?P<gap>[-/.]|\.?\s)(?P<b>\d\d?|{_MONTH})"
    r"(?:(?P=gap)|(?<=[a-z])\s|,\s)(?P<c>\d{4}|\d\d?)|(?P<iso>\d{8})(?=\s?T))"
)
_CLOCK = (
    r"(?P<hour>\d{1,4}(?=:)|(?<=T)\d\d):?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,19}))?)?(?:\s?(?P<half>[ap])\.?m\.?)?"
    r"(?:\s?(?P<zone>(?-i:Z|[A-Z]{2,4}T|UTC)))?"
    r"(?:\s?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
STAMP = re.compile(
    rf"\s*+(?=\S)(?:{_DATE}(?:\s?T\s?|,?\s++|[_-]|$))?(?:{_CLOCK}|(?<![T_-]))\s*", re.I
)
LACKING = "the reading lacks a coordinate"
_ZEROS = str.maketrans("123456789", "0" * 9)


class Times:
    """Collects a column of timestamps: only the whole column can tell day from month."""

    def __init__(self, dayfirst: bool | None) -> None:
        self.dayfirst = dayfirst
        self.forms: dict[tuple[bool, str], str] = {}
        self.blocks: list[tuple[Array, Array, Array]] = []
        self.invalid: dict[int, tuple[int, str]] = {}  # the first misfit to each order of fields
        self.doubtful = ""

    def add(self, rows: Array, cells: Array, needed: Array) -> None:
        """Take in a block; a cell that is not `needed` may hold anything."""
        days, clock = np.zeros((3, len(rows)), np.float32), np.full(len(rows), np.nan)
        # Cells that differ only in their digits have their fields in the same places.
        shapes = "\n".join(cells).translate(_ZEROS).split("\n")
        codes, distinct = pd.factorize(np.array(shapes, object))
        for code, shape in enumerate(distinct):
            if (match := STAMP.fullmatch(shape)) and (match["hour"] or match["a"]):
                group = np.flatnonzero(codes == code)
                days[:, group], clock[group] = _parse(match, cells[group])
                self._check_form(match, f"row {rows[group[0]]}: {cells[group[0]]!r}")
        clock[np.isnan(days).all(axis=0)] = np.nan
        for bad in np.flatnonzero(np.isnan(clock) & needed)[:1]:
            cause = f"{cells[bad]!r} is no date or time" if cells[bad].strip(" T") else LACKING
            raise ValueError(f"row {rows[bad]}: {cause}")
        for order, bad in enumerate(np.isnan(days) & ~np.isnan(clock)):
            if bad.any():
                self.invalid.setdefault(order, (rows[bad][0], cells[bad][0]))
        for first in np.flatnonzero(np.abs(days[0] - days[1]) > 0)[:1]:
            self.doubtful = self.doubtful or f"row {rows[first]}: {cells[first]!r}"
        self.blocks.append((rows.astype(np.int32), days, clock))

    def _check_form(self, match: re.Match[str], place: str) -> None:
        dated = bool(match["a"] or match["iso"])
        if not (dated or match["second"] or match["half"]):
            raise ValueError(f"{place} may be hours:minutes or minutes:seconds; write h:mm:ss")
        zone = "UTC" if match["sign"] or match["zone"] in ("Z", "GMT") else match["zone"] or ""
        self.forms.setdefault((dated, zone), place)
        if len(self.forms) > 1:
            other = next(iter(self.forms.values()))
            raise ValueError(f"{place} differs in its time zone, or in having a date, from {other}")

    def seconds(self) -> Array:
        """The seconds since the first timestamp, for every row."""
        rows, days, clock = (np.concatenate(part, -1) for part in zip(*self.blocks, strict=True))
        known = np.flatnonzero(~np.isnan(clock))
        allowed = [0, 1] if self.dayfirst is None else [0 if self.dayfirst else 1]
        orders = [order for order in allowed if order not in self.invalid]
        if not orders:
            causes = (
                f"row {self.invalid[order][0]}: {self.invalid[order][1]!r} is no date "
                f"with dayfirst={not order}"
                for order in allowed
            )
            raise ValueError(", and ".join(causes))
        if len(orders) > 1 and self.doubtful:
            advice = "pass dayfirst=True or dayfirst=False"
            raise ValueError(f"{self.doubtful} may have the day or the month first; {advice}")
        day, (place,) = days[orders[0]].astype(float), self.forms.values()
        # 20/03/01, 20/03/02 are rather successive days than the same day of successive years.
        if self.dayfirst is None and np.ptp(days[2, known]) < np.ptp(day[known]):
            raise ValueError(
                f"{place} may start with the year; write it in full, or pass dayfirst="
            )
        if not any(dated for dated, _ in self.forms):
            for back in known[1:][np.diff(clock[known]) < 0][:1]:
                raise ValueError(f"row {rows[back]}: the time runs backwards, and has no date")
        return (day - day[known[0]]) * 86400 + np.round(clock - clock[known[0]], 9)


def _parse(match: re.Match[str], cells: Array) -> tuple[Array, Array]:
    """Days, if the day, the month or the year comes first, and seconds past midnight; else NaN."""
    size = len(match.string)
    digits = cells.astype(f"U{size}").view(np.int32).reshape(-1, size)

    def field(name: str) -> Array:
        if (text := match[name] or "").isalpha():
            names = [month[:3] for month in _MONTHS.split()]
            return np.full(len(cells), names.index(text[:3].lower()) + 1.0)
        return (digits[:, slice(*match.span(name))] - ord("0")) @ 10.0 ** np.arange(len(text))[::-1]

    hour, minute, second = field("hour"), field("minute"), field("second")
    dated, valid = match["a"] or match["iso"], (minute < 60) & (second <= 60)
    if match["half"]:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (match["half"] in "pP")
    clock = hour * 3600 + minute * 60 + second
    valid &= (clock <= 86400) | (not dated)  # loggers write midnight as 24:00
    clock += field("fraction") / 10.0 ** len(match["fraction"] or "")
    clock -= (field("hours") * 3600 + field("minutes") * 60) * (-1 if match["sign"] == "-" else 1)
    a, b, c, iso = map(field, ("a", "b", "c", "iso"))
    if not dated:
        days = [np.zeros(len(cells))] * 3
    elif match["iso"]:
        days = [_days(iso // 10000, iso // 100 % 100, iso % 100)] * 3
    elif match["a"].isalpha():
        days = [_days(c, a, b)] * 3
    elif len(match["a"]) == 4:
        days = [_days(a, b, c)] * 3
    else:
        usual = _days(c, b, a)
        month_first = usual if match["b"].isalpha() else _days(c, a, b)
        days = [usual, month_first, _days(a, b, c) if len(match["c"]) < 4 else usual * np.nan]
    return np.array(days), np.where(valid, clock, np.nan)


def _days(year: Array, month: Array, day: Array) -> Array:
    year = np.where(year < 100, (year + 31) % 100 + 1969, year)  # the POSIX century
    months = ((year - 1970) * 12 + month - 1).astype(int).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(int) for start in (months, months + 1))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(valid, first + day - 1, np.nan)
