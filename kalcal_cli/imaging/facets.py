"""Between an image's pixels and visibilities: facet by facet, each through its own gains."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy import float32

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import EARTH_ROTATION
from kalcal_cli.jit import inlined, kernel
from kalcal_cli.sky.predict_kernel import phasor
from kalcal_cli.threads import Threads

SAMPLING = 2.5  # pixels in the period of the finest fringe that is imaged
_ACCURACY = 2e-3  # of the gridder. Bright sources are subtracted exactly, so it acts on what is left.
_AVERAGED = 0.06  # turns of a fringe at a facet's edge that are averaged: it loses 0.6% at most
SMALLEST = 32  # pixels on a side: the gridder takes no fewer


@dataclass(frozen=True)
class Grid:
    """Images are (m, l) in the SIN projection, which both grow with the index, from pixel size // 2."""

    size: int
    pixel: float  # rad
    facets: int = 1  # along each side

    @property
    def longest(self) -> float:
        """The baselines that it can hold, in wavelengths."""
        return 1 / (SAMPLING * self.pixel)

    @property
    def half_width(self) -> float:
        return self.size * self.pixel / 2

    def lm(self, index: Array) -> Array:
        """The direction cosines of pixel coordinates."""
        return (index - self.size // 2) * self.pixel

    def tiles(self) -> list[tuple[slice, slice]]:
        """Each facet's rows and columns. Their numbers are even."""
        edges = 2 * (np.arange(self.facets + 1) * (self.size // 2) // self.facets)
        spans = [slice(int(first), int(end)) for first, end in pairwise(edges)]
        return [(rows, columns) for rows in spans for columns in spans]

    def centres(self) -> Array:
        """(facet, 2) l and m."""
        return self.lm(
            np.array([[(one.start + one.stop) // 2 for one in tile[::-1]] for tile in self.tiles()])
        )


@dataclass(frozen=True)
class Block:
    """Some time steps of Stokes I, as rows."""

    time: Array  # (row,) s
    baseline: Array  # (row,)
    uvw: Array  # (row, 3) m
    freq: Array  # (chan,) Hz
    vis: Array  # (row, chan) complex64
    weight: Array  # (row, chan) float32
    ends: Array  # (row, 2) into the voltages' second axis
    voltages: Array  # (facet, time x ant, chan) complex64


def _runs(block: Block, grid: Grid) -> tuple[Array, Array]:
    """(row,) labels of a baseline's rows that a facet cannot tell apart, and their (run, 3) mean UVW.

    A facet is small, so short baselines can be averaged for minutes, once its gains are out of them.
    """
    speed = EARTH_ROTATION * np.linalg.norm(block.uvw, axis=1) * block.freq.max() / LIGHT_SPEED
    turns = speed * (block.time - block.time[0]) * grid.half_width / grid.facets
    piece = (turns / _AVERAGED).astype(np.int64)
    run = np.unique(block.baseline * (piece.max() + 1) + piece, return_inverse=True)[1]
    weight = block.weight.sum(axis=1, dtype=float)
    sums = np.column_stack([np.bincount(run, weight * axis) for axis in block.uvw.T])
    return run, sums / np.bincount(run, weight)[:, None]


@inlined
def _response(path: float, wavenumber: Array, first: Array, second: Array, out: Array) -> None:
    """out (2, chan) = the visibilities of 1 Jy with a path difference in m, through two (chan,) voltages."""
    for c in range(len(wavenumber)):
        turns = path * wavenumber[c]
        out[0, c] = turns - np.rint(turns)
    for c in range(len(wavenumber)):
        cos, sin = phasor(out[0, c])
        ar, ai, br, bi = first[c].real, first[c].imag, second[c].real, second[c].imag
        gr, gi = ar * br + ai * bi, ai * br - ar * bi
        out[0, c], out[1, c] = gr * cos - gi * sin, gr * sin + gi * cos


@kernel
def _gather(toward: tuple, run: Array, vis: Array, weight: Array, sums: Array) -> float:
    """Adds weight x vis x conj(response) to sums (run, chan). Returns the sum of weight x |response|^2."""
    path, wavenumber, voltages, ends = toward
    response, total = np.empty((2, len(wavenumber)), float32), 0.0
    for row in range(len(path)):
        _response(path[row], wavenumber, voltages[ends[row, 0]], voltages[ends[row, 1]], response)
        out, energy = sums[run[row]].view(float32), float32(0)
        for c in range(len(wavenumber)):
            x, y = weight[row, c] * response[0, c], weight[row, c] * response[1, c]
            out[2 * c] += vis[row, c].real * x + vis[row, c].imag * y
            out[2 * c + 1] += vis[row, c].imag * x - vis[row, c].real * y
            energy += x * response[0, c] + y * response[1, c]
        total += float(energy)
    return total


@kernel
def _take_away(toward: tuple, run: Array, model: Array, vis: Array) -> None:
    """Subtracts a (run, chan) model x response from vis."""
    path, wavenumber, voltages, ends = toward
    response = np.empty((2, len(wavenumber)), float32)
    for row in range(len(path)):
        _response(path[row], wavenumber, voltages[ends[row, 0]], voltages[ends[row, 1]], response)
        own, out = model[run[row]], vis[row].view(float32)
        for c in range(len(wavenumber)):
            out[2 * c] -= own[c].real * response[0, c] - own[c].imag * response[1, c]
            out[2 * c + 1] -= own[c].real * response[1, c] + own[c].imag * response[0, c]


def _facet(block: Block, grid: Grid, facet: int, uvw: Array) -> tuple[tuple, dict[str, Any]]:
    """What the kernels, and the gridder, are told of it. `uvw` are those of the runs.

    The w term's slope across a facet is a shear of u and v. Only its curvature is left to the gridder, which
    then needs few w planes, and all facets lie in the image's plane.
    """
    lm = grid.centres()[facet]
    n = np.sqrt(1 - lm @ lm)
    toward = block.uvw @ [*lm, n - 1], block.freq / LIGHT_SPEED, block.voltages[facet], block.ends
    (u, v), w = (uvw[:, :2] - uvw[:, 2:] * lm / n).T, uvw[:, 2]
    # The gridder's first axis is our m, and its fringes turn the other way in u and v.
    sheared = np.column_stack([-v, -u, w * (1 / n + lm @ lm / (2 * n**3))])
    return toward, _options(grid, sheared, block.freq) | {"do_wgridding": True}


def _options(grid: Grid, uvw: Array, freq: Array) -> dict[str, Any]:
    sizes = {"pixsize_x": grid.pixel, "pixsize_y": grid.pixel}
    return sizes | {"uvw": uvw, "freq": freq, "epsilon": _ACCURACY, "divide_by_n": False}


def shear_error(grid: Grid, w: float) -> float:
    """Turns: what the shear leaves of the w term in the corner of a corner facet, for w in wavelengths."""
    reach = np.sqrt(2) * grid.half_width / grid.facets
    far = np.sqrt(2) * grid.half_width - reach
    return float(w * (far**2 * reach**2 / 4 + far * reach**3 / 2) / (1 - far**2) ** 2.5)


def add_dirty(block: Block, grid: Grid, image: Array, threads: Threads) -> Array:
    """Adds the block's weighted sums to the image, and returns the (facet,) sums of its weights."""
    from ducc0.wgridder import vis2dirty

    (run, uvw), tiles = _runs(block, grid), grid.tiles()
    each = max(threads.count // len(tiles), 1)

    def work(facet: int) -> float:
        toward, options = _facet(block, grid, facet, uvw)
        sums, tile = np.zeros((len(uvw), len(block.freq)), np.complex64), image[tiles[facet]]
        total = _gather(toward, run, block.vis, block.weight, sums)
        tile += vis2dirty(vis=sums, dirty=np.empty_like(tile, order="C"), nthreads=each, **options)
        return total

    return np.array(threads.map(work, len(tiles)))


def subtract(block: Block, grid: Grid, model: Array, threads: Threads) -> None:
    """Takes an image in Jy a pixel from the block's visibilities."""
    from ducc0.wgridder import dirty2vis

    run, uvw = _runs(block, grid)
    for facet, tile in enumerate(grid.tiles()):
        if model[tile].any():
            toward, options = _facet(block, grid, facet, uvw)
            vis = dirty2vis(dirty=np.ascontiguousarray(model[tile]), nthreads=threads.count, **options)
            _take_away(toward, run, vis, block.vis)


def add_psf(block: Block, grid: Grid, image: Array, threads: Threads) -> None:
    """Adds the block's weighted response to a point at the centre."""
    from ducc0.wgridder import vis2dirty

    options = _options(grid, block.uvw[:, [1, 0, 2]].copy(), block.freq) | {"nthreads": threads.count}
    image += vis2dirty(vis=block.weight.astype(np.complex64), dirty=np.empty_like(image), **options)
