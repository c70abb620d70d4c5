"""The minor cycles of CLEAN, by Radler."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL

from kalcal_cli.arrays import Array
from kalcal_cli.imaging.facets import Grid

_MINOR_GAIN = 0.2
_MOST_COMPONENTS = 50_000  # of one cycle


@contextmanager
def _unheard() -> Iterator[None]:
    """Discards the log that Radler's C++ writes to stdout, and offers no switch for."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def minor_cycle(
    residual: Array, model: Array, psf: Array, grid: Grid, threshold: float, beam: float | None, threads: int
) -> None:
    """Moves flux from the residual image to the model, until no peak lies above the threshold.

    Given the `beam`'s width in rad, it cleans on several scales.
    """
    import radler

    settings = radler.Settings()
    settings.algorithm_type = radler.AlgorithmType.multiscale if beam else radler.AlgorithmType.generic_clean
    settings.trimmed_image_width = settings.trimmed_image_height = grid.size
    settings.pixel_scale.x = settings.pixel_scale.y = grid.pixel
    settings.absolute_threshold, settings.thread_count = threshold, threads
    settings.major_loop_gain, settings.minor_loop_gain = 1.0, _MINOR_GAIN
    settings.minor_iteration_count = _MOST_COMPONENTS
    with _unheard():
        radler.Radler(settings, psf, residual, model, beam or grid.pixel).perform(0)
