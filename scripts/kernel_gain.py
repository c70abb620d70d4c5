"""Measures what two hand-made optimisations gain: the vector intrinsics, and the tuning of malloc.

python scripts/kernel_gain.py [--repeats N] [--steps N]

It needs a quiet machine. The intrinsics are worth keeping from a gain of 1.5, and malloc's tuning from 1.1.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from copy import deepcopy
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from bench import plain_kernel

from kalcal_cli.api import calibrate, simulate
from kalcal_cli.likelihood.kernels import baselines
from kalcal_cli.likelihood.kernels.lanes import aligned_zeros

SCENES = ("calibrator", "smooth")
CALLS = 20  # of a kernel in each repeat; the quickest counts
COMMAND = "from kalcal_cli.cli import console; console()"
UNTUNED = "import kalcal_cli.allocator as a; a.keep_freed_memory = lambda: None; "


def aligned(array):
    """A copy on a cache line, so that both kernels have that advantage."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def planar(packed):
    """(..., block, 2, 8) -> (..., 2, chan)."""
    return aligned(packed.swapaxes(-3, -2).reshape(*packed.shape[:-3], 2, -1))


def flat(packed):
    """(..., block, 8) -> (..., chan)."""
    return aligned(packed.reshape(*packed.shape[:-2], -1))


def real_call(folder, scene):
    """The arguments of the last call with slopes in a short run."""
    files, kernel, kept = simulate("lofar", folder, scene=scene, steps=2), baselines.reduce_baselines, []

    def record(*arguments):
        if arguments[10].size:
            kept[:] = deepcopy(arguments)
        kernel(*arguments)

    with patch.object(baselines, "reduce_baselines", record):
        calibrate(files.config, files.ms, folder / "short.h5", threads=1)
    return [
        tuple(map(aligned, one)) if isinstance(one, tuple) else aligned(one) if np.ndim(one) else one
        for one in kept
    ]


def plain_call(arguments):
    """The same call in the plain kernel's layout."""
    (coherency, vis, weight), jones, plan, ends, precision, _, _, scratch, samples, totals, gram = arguments[
        :11
    ]
    planes, channels, size = len(vis), precision.size, gram.shape[1]
    columns = aligned_zeros((size - 1, planes, 2, channels), np.float32)
    wide = aligned_zeros((size + 3, planes, 2, channels), float)
    return [
        (planar(coherency), planar(vis), flat(weight)),
        planar(jones),
        (*plan[:3], planar(plan[3])),
        ends,
        flat(precision),
        (planar(scratch[0]), columns, wide, aligned_zeros((channels,), np.float32)),
        (planar(0 * samples[0]), flat(0 * samples[1]), flat(0 * samples[2])),
        np.zeros_like(totals),
        np.zeros_like(gram),
    ]


def check_equal(ours, plain):
    """To the rounding of single precision."""
    baselines.reduce_baselines(*ours)
    plain_kernel.reduce_baselines(*plain)
    (model, used, power), totals, gram = ours[8:11]
    fitted = totals[:, 4] > 0
    results = planar(model), flat(used), flat(power), totals, np.tril(gram[fitted])[..., :-1]
    others = *plain[6], plain[7], np.tril(plain[8][fitted])[..., :-1]
    for one, other in zip(results, others, strict=True):
        assert np.abs(one).max() > 0
        np.testing.assert_allclose(other, one, rtol=1e-3, atol=1e-5 * np.abs(one).max())


def seconds(works, repeats):
    """(repeat, work). They take turns, so that a change of load meets all alike."""

    def timed(work):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return np.array([[timed(work) for work in works] for _ in range(repeats)])


def kernel_gain(folder, scene, repeats):
    ours = real_call(folder, scene)
    plain = plain_call(ours)
    check_equal(ours, plain)
    for work in ("with slopes", "residuals only"):
        kernels = partial(baselines.reduce_baselines, *ours), partial(plain_kernel.reduce_baselines, *plain)
        quick, slow = 1e3 * seconds(kernels, CALLS * repeats).min(axis=0)
        print(f"{scene}, {work}: intrinsics {quick:.3f} ms, plain {slow:.3f} ms, gain {slow / quick:.2f}")
        ours[10] = plain[8] = np.zeros((0, 0, 0))


def malloc_gain(folder, scene, repeats, steps):
    files = simulate("lofar", folder, scene=scene, name="whole", steps=steps)
    arguments = ["run", files.config, files.ms, "-o", folder / "whole.h5", "--overwrite", "--quiet"]
    commands = [[sys.executable, "-c", code, *arguments] for code in (COMMAND, UNTUNED + COMMAND)]
    runs = [partial(subprocess.run, command, check=True, timeout=600) for command in commands]
    runs[0]()  # it may have to compile
    tuned, untuned = np.median(seconds(runs, repeats), axis=0)
    print(f"{scene}, whole run: mallopt {tuned:.2f} s, without {untuned:.2f} s, gain {untuned / tuned:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--steps", type=int, help="of the whole runs; default: the scene's own")
    options = parser.parse_args()
    for scene in SCENES:
        with tempfile.TemporaryDirectory() as folder:
            kernel_gain(Path(folder), scene, options.repeats)
            malloc_gain(Path(folder), scene, options.repeats, options.steps)


if __name__ == "__main__":
    main()
