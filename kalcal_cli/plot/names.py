"""What the report calls a station."""

from collections.abc import Iterable

from kalcal_cli.observation import station_label
from kalcal_cli.solutions.reader import Solutions


def labelled(solutions: Solutions, names: Iterable[str]) -> tuple[str, ...]:
    """These stations as the run's messages name them. Other names come back as they are."""
    stations = solutions.dataset("antenna_station") if solutions.has("antenna_station") else ()
    known = dict(zip(solutions.antennas, stations, strict=False))
    return tuple(station_label(name, known.get(name, "")) for name in names)
