"""MeerKAT's beam from katbeam: a fit to holography that is elliptical, and squints in each hand."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Observation

_BANDS = {"l": (856e6, 1712e6), "uhf": (544e6, 1088e6)}  # Hz, of the receivers that katbeam describes
_EDGE = 2e6  # Hz: a channel at the band's end may lie so far beyond it in another frame


def meerkat_bands(observation: Observation) -> list[str]:
    """Those that hold all channels, on linear feeds. The two overlap, and L is the likelier."""
    freq = observation.channels.freq
    return [
        name
        for name, (low, high) in _BANDS.items()
        if low - _EDGE <= freq.min() and freq.max() <= high + _EDGE and observation.feeds == "linear"
    ]


class MeerkatPattern:
    """X has katbeam's H, and Y its V. Without a `band`, the channels tell it."""

    round = False

    def __init__(self, observation: Observation, band: str | None) -> None:
        from katbeam import JimBeam

        bands, freq = meerkat_bands(observation), observation.channels.freq / 1e6
        if not bands or (band and band not in bands):
            raise InputError(
                "`beam: meerkat` describes linear feeds in UHF (544 to 1088 MHz) or L band (856 to 1712 "
                f"MHz), and these data have {observation.feeds} feeds from {freq.min():.0f} to "
                f"{freq.max():.0f} MHz. " + ("Leave sky.beam_band out." if bands else "Use `fits` or `airy`.")
            )
        self._guessed = not band and len(bands) > 1
        self._model = JimBeam(f"MKAT-AA-{(band or bands[0]).upper()}-JIM-2020")

    def __call__(self, l: Array, m: Array, freq: Array) -> Array:
        where = np.degrees(l)[..., None], np.degrees(m)[..., None], freq / 1e6
        return np.stack([self._model.HH(*where), self._model.VV(*where)], axis=-2)

    def cautions(self, radius: Array, freq: Array) -> list[str]:
        text = "These channels lie in both UHF and L band, and got L band's beam. Set sky.beam_band."
        return [text] * self._guessed
