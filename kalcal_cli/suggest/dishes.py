"""The `process` section for an array of dishes."""

from kalcal_cli.suggest.terms import other_lines, phase_lines
from kalcal_cli.suggest.text import Line
from kalcal_cli.suggest.traits import Traits


def process_lines(traits: Traits, directions: int) -> list[Line]:
    return phase_lines(traits, directions) + other_lines(traits, directions > 1)
