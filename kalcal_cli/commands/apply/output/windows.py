"""The windows of the new MS, and the way into them from each window of the inputs."""

import logging
from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.output.bins import Amount, Spectrum, spectrum
from kalcal_cli.commands.apply.output.sums import Route
from kalcal_cli.io.ms.records import Scan, Window
from kalcal_cli.io.ms.subbands import WindowKey, keyed_windows
from kalcal_cli.io.ms.subtables import Subtables

log = logging.getLogger(__name__)


class Windows:
    """Sub-bands on one grid of channels become one window, as in DP3. The windows of one MS stay apart."""

    def __init__(self, subtables: Subtables, amount: Amount) -> None:
        self._subtables, self._amount = subtables, amount
        self.spectra: list[Spectrum] = []  # by new id, as are the next
        self.correlations: list[tuple[str, ...]] = []
        self._places: dict[
            WindowKey, tuple[int, Array]
        ] = {}  # the new id, and the new channel of each old one

    def admit(self, scans: Sequence[Scan]) -> None:
        """Makes a place for those of their windows that have none."""
        new: dict[WindowKey, tuple[Scan, Window]] = {}
        for scan in sorted(scans, key=lambda one: one.windows[0].freq.min()):
            for key, window in keyed_windows(scan).items():
                if key not in self._places:
                    new.setdefault(key, (scan, window))
        if len(new) > 1 and len({scan.folder for scan, _ in new.values()}) == len(new):
            if self._add(new):
                return
            log.warning(
                "The sub-bands fill no even grid of channels, so each stays a window of its own. "
                "DP3 takes one window at a time, by msin.band."
            )
        for key, holder in new.items():
            self._add({key: holder})

    def _add(self, holders: dict[WindowKey, tuple[Scan, Window]]) -> bool:
        if (made := spectrum([window for _, window in holders.values()], self._amount)) is None:
            return False
        scan, window = next(iter(holders.values()))
        reference = window.setup.reference if len(holders) == 1 else float(made.freq.mean())
        number = self._subtables.add_window(scan, window.setup, made.freq, made.width, reference)
        self.spectra.append(made)
        self.correlations.append(window.setup.correlations)
        self._places |= {key: (number, own) for key, own in zip(holders, made.channels, strict=True)}
        return True

    def shape(self, number: int) -> tuple[int, int]:
        """Of a new window's cells."""
        return len(self.spectra[number].freq), len(self.correlations[number])

    def routes(self, scan: Scan) -> dict[int, tuple[Window, int, Route]]:
        """By its DATA_DESC_ID: each window of an admitted scan, with its new id."""
        routes = {}
        for key, window in keyed_windows(scan).items():
            number, known = self._places[key]
            channel = np.full(len(window.setup.freq), -1)
            channel[window.channels] = known
            old = {name: place for place, name in enumerate(window.setup.correlations)}
            order = [[old.get(name[::way], -1) for name in self.correlations[number]] for way in (1, -1)]
            routes[window.setup.id] = window, number, Route(window.setup.freq, channel, np.array(order))
        return routes
