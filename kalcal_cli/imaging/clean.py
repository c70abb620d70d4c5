"""The minor cycles of CLEAN, by Radler."""

from contextlib import redirect_stdout
from io import StringIO

from kalcal_cli.arrays import Array
from kalcal_cli.imaging.facets import Grid

_MINOR_GAIN = 0.2
_MOST_COMPONENTS = 50_000  # of one cycle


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
    with redirect_stdout(StringIO()):  # Radler has no switch for its log
        radler.Radler(settings, psf, residual, model, beam or grid.pixel).perform(0)
