"""What a user may ask of an image, checked before any data are read."""

from dataclasses import dataclass
from importlib.util import find_spec

from kalcal_cli.errors import InputError
from kalcal_cli.imaging.facets import SMALLEST, Grid
from kalcal_cli.memory import memory_limit
from kalcal_cli.options.units import parse_quantity

WIDEST = 0.5  # the largest l and m of an image
_BYTES_A_PIXEL = 64  # the PSF, residuals, model, beam and weights, and the FFTs' padded copies
_BYTES_BESIDE = 0.7e9  # the libraries, and a block of samples
_ROBUST = 5.0  # beyond, the weights are natural or uniform to 1e-8


def check_memory(size: int) -> None:
    """Refuses an image of so many pixels on a side, if it cannot fit."""
    if (need := _BYTES_BESIDE + _BYTES_A_PIXEL * size**2) > (limit := memory_limit()).size:
        most = int((max(limit.size - _BYTES_BESIDE, 0) / _BYTES_A_PIXEL) ** 0.5) // 2 * 2
        raise InputError(
            f"An image of {size} pixels on a side needs {need / 1e9:,.1f} GB of memory, more than "
            f"{limit}. Give a --size of at most {most}, and a larger --pixel."
        )


def check_width(grid: Grid) -> None:
    """Refuses a field that one plane cannot hold."""
    if grid.half_width > WIDEST * (1 + 1e-9):
        raise InputError(
            f"{grid.size} pixels of {grid.pixel * 206265:.4g} arcsec reach over 30 degrees from the phase "
            "centre, which is the most that kalcal images. Give a smaller --size or --pixel."
        )


@dataclass(frozen=True)
class ImageOptions:
    """None leaves the choice to kalcal."""

    size: int | None = None
    pixel: str | None = None  # with its unit
    robust: float = -0.5
    facets: int | None = None  # along a side
    multiscale: bool = False

    @property
    def pixel_rad(self) -> float | None:
        try:
            return None if self.pixel is None else parse_quantity(self.pixel, "rad")
        except ValueError as error:
            raise InputError(f"--pixel: {error}.") from None

    def check(self) -> None:
        if missing := [name for name in ("ducc0", "radler") if not find_spec(name)]:
            raise InputError(
                f"Imaging needs {' and '.join(missing)}. Install it: pip install 'kalcal-cli[image]'"
            )
        if not abs(self.robust) <= _ROBUST:
            raise InputError(f"--robust {self.robust:g}: give a number from -2 (uniform) to 2 (natural).")
        least, pixel = SMALLEST * max(self.facets or 1, 1), self.pixel_rad
        if self.facets is not None and self.facets < 1:
            raise InputError("--facets counts from 1. Give a positive number, or leave it out.")
        if self.size is not None:
            if self.size < least or self.size % 2:
                raise InputError(
                    f"--size {self.size}: give an even number, with {SMALLEST} pixels or more a facet."
                )
            check_memory(self.size)
            if pixel:
                check_width(Grid(self.size, pixel))
