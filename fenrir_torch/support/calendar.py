"""Between a model's times and dates."""

import datetime
from collections.abc import Iterable, Mapping
from typing import NamedTuple

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 31557600}


class Calendar(NamedTuple):
    origin: datetime.datetime
    unit: datetime.timedelta

    @staticmethod
    def of(origin: Mapping[str, str] | None) -> "Calendar | None":
        """From a table's `time_origin`. None for numbers and for clock times."""
        if not origin or origin["origin"].count("-") < 2:
            return None
        unit = datetime.timedelta(seconds=SECONDS[origin["unit"]])
        return Calendar(datetime.datetime.fromisoformat(origin["origin"]), unit)

    def time(self, date: datetime.datetime) -> float:
        """A date without a time zone is in that of the origin."""
        if date.tzinfo is None or self.origin.tzinfo is None:
            date = date.replace(tzinfo=self.origin.tzinfo)
        return (date - self.origin) / self.unit

    def date(self, time: float) -> datetime.datetime:
        return self.origin + datetime.timedelta(milliseconds=round(time * self.unit.total_seconds() * 1e3))

    def written(self, times: Iterable[float]) -> list[str]:
        """With a time of day only if any has one. Empty for a time that no calendar reaches."""
        dates = list[datetime.datetime | None]()
        for time in times:
            try:
                dates.append(self.date(time))
            except OverflowError:
                dates.append(None)
        whole = all(x is None or (x.time() == datetime.time() and x.tzinfo is None) for x in dates)
        return [
            "" if x is None else x.date().isoformat() if whole else x.isoformat(" ", "seconds") for x in dates
        ]
