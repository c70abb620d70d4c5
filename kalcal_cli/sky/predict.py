"""Visibilities of a sky model, one direction at a time, in DP3's conventions."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import EARTH_ROTATION, sky_axes, unit_vectors
from kalcal_cli.observation import PLANE_COUNT, Channels, Feeds, Planes
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict_kernel import Emitters, FringeSum
from kalcal_cli.sky.spectra import rotating_polarisation, stokes_i

# What Q, U and V (rows) add to XX, XY, YX, YY, or to RR, RL, LR, LL.
CORRELATIONS: dict[Feeds, Array] = {
    "linear": np.array([[1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]]),
    "circular": np.array([[0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]]),
}


def is_polarised(sky: Sky) -> bool:
    """Whether any source has Q, U or V."""
    return bool(sky.stokes[:, 1:].any() or sky.rotating[:, 0].any())


def _polarised_brightness(sky: Sky, planes: Planes, feeds: Feeds) -> Array:
    """(source, plane) Jy to add to Stokes I. One plane of zeros stands for all where there is nothing."""
    brightness = sky.stokes[:, 1:] @ CORRELATIONS[feeds]
    if planes == "diagonal":
        brightness = brightness[:, [0, 3]]
    if planes == "scalar" or not brightness.any():
        return np.zeros((len(brightness), 1))
    return brightness


def _gaussian_axes(sky: Sky, phase_centre: ArrayLike) -> Array:
    """(source, 2, 3) major and minor axes in the UVW frame, as `Emitters` takes them; 0 for points."""
    major, minor, angle = np.where(sky.gaussian[:, None], sky.shape, 0).T[..., None]
    own_frame = sky_axes(sky.radec) @ sky_axes(phase_centre).T
    east, north, _ = np.where(sky.absolute[:, None, None], own_frame, np.eye(3)).swapaxes(0, 1)
    along = east * np.sin(angle) + north * np.cos(angle)
    across = east * np.cos(angle) - north * np.sin(angle)
    return np.stack([major * along, minor * across], axis=1) * np.pi / (2 * np.log(2))


def emitters_of(
    sky: Sky, phase_centre: ArrayLike, freq: Array, planes: Planes, feeds: Feeds, group: Array
) -> Emitters:
    """In (source,) groups, at (chan,) Hz. They lack any polarization that a rotation measure turns."""
    frame = sky_axes(phase_centre)
    offset = (unit_vectors(sky.radec) - frame[2]) @ frame.T  # l, m, n - 1
    return Emitters(
        group=group,
        offset=offset,
        constant=_polarised_brightness(sky, planes, feeds),
        spectra=stokes_i(sky, freq),
        axes=_gaussian_axes(sky, phase_centre),
        drift=np.cross(EARTH_ROTATION * frame[:, 2], offset),
    )


def brightness(sky: Sky, freq: Array, planes: Planes, feeds: Feeds) -> Array:
    """(source, plane, chan) Jy; real for the scalar plane."""
    total = stokes_i(sky, freq)[:, None].astype(np.float32)
    if planes == "scalar":
        return total
    linear, shares = rotating_polarisation(sky, freq)[:, None], CORRELATIONS[feeds][..., None]
    whole = total * np.eye(2).reshape(4, 1) + (sky.stokes[:, 1:] @ shares[..., 0])[..., None]
    return (whole + linear.real * shares[0] + linear.imag * shares[1])[:, :: 1 if planes == "full" else 3]


class Predictor:
    """Predicts one time step at a time. Picklable, and safe to call from several threads.

    The dir axis is `sky.patch`, or `groups` (source,) where given; a negative entry leaves a source out.
    The scalar plane is the mean of the parallel hands, which is Stokes I. `smearing` averages each fringe
    over the channel and the interval.
    """

    def __init__(
        self,
        sky: Sky,
        phase_centre: ArrayLike,
        channels: Channels,
        *,
        planes: Planes,
        feeds: Feeds,
        smearing: bool = False,
        groups: Array | None = None,
        threads: int = 1,
    ) -> None:
        group = sky.patch if groups is None else np.asarray(groups)
        directions = len(sky.patch_names) if groups is None else int(group.max(initial=-1)) + 1
        emitters = emitters_of(sky, phase_centre, channels.freq, planes, feeds, group)
        self._sum = FringeSum(emitters, directions, channels.freq, channels.width)
        self._rotating: list[tuple[FringeSum, Array]] = []  # Q and U, each with what it adds to the planes
        if planes != "scalar" and sky.rotating[:, 0].any():
            linear, chosen = (
                rotating_polarisation(sky, channels.freq),
                np.where(sky.rotating[:, 0], group, -1),
            )
            shares = CORRELATIONS[feeds][:2, [0, 3] if planes == "diagonal" else slice(None), None, None]
            for spectra, share in zip((linear.real, linear.imag), shares.astype(np.complex64), strict=True):
                part = replace(emitters, group=chosen, constant=np.zeros((len(group), 1)), spectra=spectra)
                self._rotating.append((FringeSum(part, directions, channels.freq, channels.width), share))
        self._planes = PLANE_COUNT[planes]
        self._smearing = smearing
        self._threads = threads

    @property
    def constant(self) -> bool:
        """Whether every step's prediction is the same, as for points at the phase centre."""
        return self._sum.uniform

    def __call__(self, uvw: Array, interval: float) -> Array:
        """(dir, plane, baseline, chan) complex64 Jy at (baseline, 3) UVW in m, for an interval in s."""
        arguments = uvw, interval if self._smearing else None, self._threads
        vis = self._sum(*arguments)
        if vis.shape[1] != self._planes:
            scalar, vis = vis, np.empty((len(vis), self._planes, *vis.shape[2:]), np.complex64)
            vis[:, :: self._planes - 1] = scalar
            vis[:, 1:-1] = 0
        for stokes, share in self._rotating:
            vis += share * stokes(*arguments)
        return vis
