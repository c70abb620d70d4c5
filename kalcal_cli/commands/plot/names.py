"""What the report calls a station."""

from collections.abc import Iterable

from kalcal_cli.io.h5parm.reader import Solutions


def labelled(solutions: Solutions, names: Iterable[str]) -> tuple[str, ...]:
    """These stations as the run's messages name them. Other names come back as they are."""
    return tuple(solutions.labels.get(name, name) for name in names)
