"""Spectra in the form that the compiler's vectoriser handles best.

A *packed* complex spectrum is (..., 2, chan) float32, with the real parts before the imaginary ones, and a
real one is (..., chan). Both are padded with zeros to a whole number of vectors.
"""

import math
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel

WIDTH = 8  # single-precision numbers in a vector of 256 bits
_CACHE_LINE = 64  # bytes


def padded(count: int) -> int:
    """The length of a packed spectrum."""
    return -(-count // WIDTH) * WIDTH


@kernel
def _split(values: Array, packed: Array) -> None:
    """(row, chan x 2) -> (row, 2, chan)."""
    for row in range(len(values)):
        for c in range(values.shape[1] // 2):
            packed[row, 0, c], packed[row, 1, c] = values[row, 2 * c], values[row, 2 * c + 1]


def pack(spectra: Array) -> Array:
    """(..., chan), real or complex -> packed."""
    *lead, count = spectra.shape
    if np.iscomplexobj(spectra):
        packed, rows = np.empty((*lead, 2, padded(count)), np.float32), math.prod(lead)
        values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        _split(values.reshape(rows, 2 * count), packed.reshape(rows, 2, padded(count)))
    else:
        packed = np.empty((*lead, padded(count)), np.float32)
        packed[..., :count] = spectra
    packed[..., count:] = 0
    return packed


def unpack(packed: Array, count: int) -> Array:
    """Packed and complex -> (..., chan) complex64."""
    spectra = np.empty((*packed.shape[:-2], count), np.complex64)
    spectra.real, spectra.imag = packed[..., 0, :count], packed[..., 1, :count]
    return spectra


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)
