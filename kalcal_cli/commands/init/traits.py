"""What an observation's metadata say about the terms that it needs."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.observation import Observation

_DELAY_SPAN = 1e6  # Hz: over less, even 100 ns turn the phase by well under a radian
_WIDE = 0.1  # the fractional bandwidth from which a delay is more than a phase
_IONOSPHERE = 500e6  # Hz: it matters below this frequency
_SHARED_IONOSPHERE, SHARED_CLOCK = 1e3, 500e3  # m: the baselines up to which stations share them
BANDPASS_CHANNELS = 8
MAX_PARAMETERS = 1500  # of one term; more make every step slow


@dataclass(frozen=True)
class Traits:
    """What the choice of terms depends on."""

    stations: int
    windows: int
    channels: int
    lowest: float  # Hz
    dishes: bool
    separate_clocks: bool
    two_hands: bool
    sees_rotation: bool
    sees_delay: bool
    wide: bool
    sees_tec: bool
    narrowness: float  # the mean frequency over the widest span that shows a delay
    alternating: bool = False  # its receivers take turns


def traits_of(observation: Observation) -> Traits:
    freq, window, hands = observation.channels.freq, observation.channels.window, observation.hands
    positions = observation.antennas.positions
    longest = np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1).max()
    dishes = observation.dishes
    # Where each window has its own phase, only the slope within a window shows a delay.
    pieces = [freq[window == index] for index in np.unique(window)] if dishes else [freq]
    sees_delay = any(len(np.unique(piece)) >= 4 and np.ptp(piece) >= _DELAY_SPAN for piece in pieces)
    wide = sees_delay and np.ptp(freq) >= _WIDE * freq.mean()
    return Traits(
        stations=len(positions),
        windows=len(observation.windows),
        channels=len(freq),
        lowest=freq.min(),
        dishes=dishes,
        separate_clocks=bool(longest > SHARED_CLOCK or (not dishes and longest > _SHARED_IONOSPHERE)),
        two_hands=hands[0] and hands[3],
        sees_rotation=all(hands) if observation.feeds == "linear" else hands[0] and hands[3],
        sees_delay=sees_delay,
        narrowness=freq.mean() / max(*map(np.ptp, pieces), _DELAY_SPAN),
        wide=wide,
        sees_tec=wide and freq.min() < _IONOSPHERE and longest > _SHARED_IONOSPHERE,
    )
