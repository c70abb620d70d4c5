"""The loops around the matrix products. Voltages are (sample, 2, ant, component) float32, real parts first.

A sample is one channel of one polarization. Every inner loop runs over the components.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.sky.predict_kernel import halved, phasor


@kernel
def modulate(
    base: Array, turns: Array, turn_spectra: Array, scale: Array, logs: Array, log_spectra: Array, out: Array
) -> None:
    """out = base x scale x exp(2 pi i sum(turns x turn_spectra)) x 2^sum(logs x log_spectra).

    turns is (spectrum, ant, component) float64, logs the same in float32, and spectra are (sample, spectrum).
    """
    count = base.shape[3]
    total, work = np.empty(count), np.empty((2, count), np.float32)
    for sample in range(base.shape[0]):
        for ant in range(base.shape[2]):
            for s in range(count):
                total[s], work[1, s] = 0, scale[ant, s]
            for t in range(len(turns)):
                factor = turn_spectra[sample, t]
                for s in range(count):
                    total[s] += factor * turns[t, ant, s]
            for s in range(count):
                work[0, s] = total[s] - np.rint(total[s])
            for t in range(len(logs)):
                factor32 = log_spectra[sample, t]
                for s in range(count):
                    work[1, s] *= halved(max(-factor32 * logs[t, ant, s], np.float32(-40)))
            for s in range(count):
                cos, sin = phasor(work[0, s])
                size = work[1, s]
                work[0, s], work[1, s] = cos * size, sin * size
            for s in range(count):
                out[sample, 0, ant, s] = (
                    base[sample, 0, ant, s] * work[0, s] - base[sample, 1, ant, s] * work[1, s]
                )
            for s in range(count):
                out[sample, 1, ant, s] = (
                    base[sample, 0, ant, s] * work[1, s] + base[sample, 1, ant, s] * work[0, s]
                )


@kernel
def correlate(products: Array, voltages: Array, cells: Array, ant1: Array, ant2: Array, out: Array) -> None:
    """out (sample, baseline) complex64: the points' sum, plus that of the cells.

    products (sample, 2 x ant, 2 x ant) are those of the points' voltages, and cells (sample, baseline, 2,
    cell) the coherencies of the last components.
    """
    n, count = voltages.shape[2], cells.shape[3]
    first = voltages.shape[3] - count
    for sample in range(len(out)):
        for b in range(len(ant1)):
            p, q = ant1[b], ant2[b]
            real = products[sample, p, q] + products[sample, n + p, n + q]
            imag = products[sample, n + p, q] - products[sample, p, n + q]
            for s in range(count):
                k = np.uint64(first + s)
                x, y = voltages[sample, 0, p, k], voltages[sample, 1, p, k]
                u, v = voltages[sample, 0, q, k], voltages[sample, 1, q, k]
                along, across = x * u + y * v, y * u - x * v
                real += along * cells[sample, b, 0, s] - across * cells[sample, b, 1, s]
                imag += along * cells[sample, b, 1, s] + across * cells[sample, b, 0, s]
            out[sample, b] = complex(real, imag)


@kernel
def spread(residuals: Array, ant1: Array, ant2: Array, out: Array) -> None:
    """The real form (sample, 2 x ant, 2 x ant) of the Hermitian matrix of (sample, baseline) residuals."""
    n = out.shape[1] // 2
    for sample in range(len(out)):
        for b in range(len(ant1)):
            p, q, real, imag = ant1[b], ant2[b], residuals[sample, b].real, residuals[sample, b].imag
            out[sample, p, q] = out[sample, q, p] = out[sample, n + p, n + q] = out[sample, n + q, n + p] = (
                real
            )
            out[sample, n + p, q] = out[sample, q, n + p] = imag
            out[sample, n + q, p] = out[sample, p, n + q] = -imag


@kernel
def beamform_cells(
    residuals: Array, voltages: Array, cells: Array, ant1: Array, ant2: Array, out: Array
) -> None:
    """Fills the cells' part of out: each station's sum of residual x the other end's part of the model."""
    count = cells.shape[3]
    first = voltages.shape[3] - count
    out[:, :, :, first:] = 0
    for sample in range(len(out)):
        for b in range(len(ant1)):
            r = residuals[sample, b]
            for here, there, sign in ((ant1[b], ant2[b], np.float32(1)), (ant2[b], ant1[b], np.float32(-1))):
                for s in range(count):
                    k, c, d = np.uint64(first + s), cells[sample, b, 0, s], cells[sample, b, 1, s]
                    real, imag = r.real * c + r.imag * d, sign * (r.imag * c - r.real * d)
                    u, v = voltages[sample, 0, there, k], voltages[sample, 1, there, k]
                    out[sample, 0, here, k] += real * u - imag * v
                    out[sample, 1, here, k] += real * v + imag * u


@kernel
def project(voltages: Array, beams: Array, spectra: Array, phases: int, out: Array) -> None:
    """Adds conj(voltage) x beam, times (sample, spectrum) spectra, to out (spectrum, ant, component).

    The first `phases` spectra take the imaginary part, and the others the real one.
    """
    count = voltages.shape[3]
    work = np.empty((2, count), np.float32)
    for sample in range(len(voltages)):
        for ant in range(voltages.shape[2]):
            for s in range(count):
                x, y = voltages[sample, 0, ant, s], voltages[sample, 1, ant, s]
                u, v = beams[sample, 0, ant, s], beams[sample, 1, ant, s]
                work[0, s], work[1, s] = x * v - y * u, x * u + y * v
            for t in range(len(out)):
                factor, part = spectra[sample, t], int(t >= phases)
                for s in range(count):
                    out[t, ant, s] += factor * work[part, s]


@kernel
def energies(
    power: Array,
    cells: Array,
    ant1: Array,
    ant2: Array,
    weight: Array,
    spectra: Array,
    first: int,
    last: int,
    out: Array,
) -> None:
    """Adds weight x |model|^2 x spectra to out (baseline, spectrum, component), on some baselines.

    power is (ant, sample, component), weight (sample, baseline) and spectra (sample, spectrum).
    """
    count, extended = power.shape[2], cells.shape[3]
    work = np.empty(count, np.float32)
    for b in range(first, last):
        p, q = ant1[b], ant2[b]
        for sample in range(power.shape[1]):
            own = weight[sample, b]
            for s in range(count):
                work[s] = own * power[p, sample, s] * power[q, sample, s]
            for s in range(extended):
                work[count - extended + s] *= cells[sample, b, 0, s] ** 2 + cells[sample, b, 1, s] ** 2
            for t in range(spectra.shape[1]):
                factor = spectra[sample, t]
                for s in range(count):
                    out[b, t, s] += factor * work[s]
