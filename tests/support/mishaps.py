"""Whole dish observations with mishaps that a seed draws, and what the three commands make of them.

`python tests/support/mishaps.py FIRST END` tries those seeds, and counts the outcomes.
"""

import re
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import dishes
import numpy as np

from kalcal_cli.api import apply, calibrate
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

KINDS = ("late", "dead", "dead_hand", "dead_window", "bands", "bursts", "satellite", "far", "jump", "skips")


@dataclass
class Result:
    kinds: tuple
    warnings: list
    silent: float  # the share of the target's unflagged samples that are wrong, on no station that is named
    error: float  # the rms over baselines and scans of the error of the target's clean samples
    kept: float  # the share of its clean samples that are not flagged
    summary: dict

    @property
    def honest(self):
        return self.silent < 1e-3

    @property
    def good(self):
        return self.error < 0.05 and self.kept > 0.8


def observed(path, seed, kinds):
    """The observation, its noise, and the (time, baseline, chan, hand) samples that are beyond help."""
    rng = np.random.default_rng(seed)
    count, parts, noise = rng.integers(7, 14), rng.integers(1, 4), 10 ** rng.uniform(-1.7, -0.3)
    low, width = [(1.0e9, 5e8), (1.4e9, 3e7), (4.8e9, 1e8)][rng.integers(3)]
    windows = np.split(np.linspace(low, low + width, parts * rng.integers(16, 40)), parts)
    cycle = ((2, rng.integers(8, 16)), (1, rng.integers(4, 8)))
    scans = [cycle[1], *cycle * rng.integers(2, 4)]
    scans.insert(rng.choice([0, len(scans)]), (0, rng.integers(6, 12)))
    field, scan = np.repeat([(one, k) for k, (one, _) in enumerate(scans)], [n for _, n in scans], 0).T
    freq, (p, q) = np.concatenate(windows), np.triu_indices(count, 1)
    line = 1 + rng.choice([0, 10]) * (np.arange(len(freq)) == rng.integers(len(freq)))
    level = 10 ** rng.uniform(-0.5, 1)
    target = replace(dishes.TARGET, flux=lambda ghz: level * line, intent="OBSERVE_TARGET")
    primary = replace(dishes.PRIMARY, intent="CALIBRATE_FLUX,CALIBRATE_BANDPASS")
    sources = primary, replace(dishes.SECONDARY, intent="CALIBRATE_PHASE"), target

    shape = (len(field), 2, count, len(freq))
    signal, drift = np.ones(shape), np.ones(shape, complex)
    added, flags = np.zeros((len(field), 2, len(p), len(freq)), complex), np.zeros((len(field), len(p)), bool)
    for kind in kinds:
        ant, hand, since = rng.integers(count), rng.integers(2), scan >= rng.integers(len(scans) - 1)
        band = slice(first := rng.integers(len(freq) - 3), first + rng.integers(1, 4))
        loud = noise * 10 ** rng.uniform(1.5, 3) * (rng.normal(size=(*added.shape, 2)) @ [1, 1j])
        if kind == "late":
            late = rng.choice(count, rng.integers(1, count + 1), replace=False)
            signal[np.ix_(np.diff(scan, prepend=-1) > 0, [0, 1], late)] *= rng.uniform(0, 0.8)
        elif kind == "dead":
            signal[since, :, ant] = 0
        elif kind == "dead_hand":
            signal[since, hand, ant] = 0
        elif kind == "dead_window":
            signal[:, :, ant, : len(windows[0])] = 0
        elif kind == "bands":
            added[..., band] += loud[..., band] * (rng.random(len(p)) < rng.uniform(0.1, 1))[:, None]
        elif kind == "bursts":
            steps = rng.choice(len(field), 3)
            added[steps] += loud[steps]
        elif kind == "satellite":
            steps = slice(start := rng.integers(len(field)), start + 3)
            added[steps, ..., band] += loud[steps, ..., band]
        elif kind == "far":
            drift[field == 0] *= np.exp(1j * rng.normal(0, 0.7, (count, 1)))
        elif kind == "jump":  # of one hand's delay, by up to two turns across the band
            drift[since, hand, ant] *= np.exp(2j * np.pi * rng.uniform(-2, 2) * (freq - low) / width)
        elif kind == "skips":
            flags[scan == rng.choice(scan[field == 1])] |= (p == ant) | (q == ant)

    def spoil(step, sky):
        gain = signal[step] * drift[step]
        return sky * gain[:, p] * gain[:, q].conj() + added[step]

    given = {"stations": count, "spoil": spoil, "flag": flags.__getitem__, "seed": seed}
    seen = dishes.observe(path, sources, scans, windows, noise, **given)
    return seen, noise, np.moveaxis((signal[:, :, p] * signal[:, :, q] != 1) | (added != 0), 1, -1)


def tried(folder, seed, kinds=None):
    """Every fourth seed is clean, and the others have two or three mishaps, unless the `kinds` are given."""
    if kinds is None:
        rng = np.random.default_rng([seed, 1])
        kinds = tuple(rng.choice(KINDS, rng.integers(2, 4), replace=False).tolist()) if seed % 4 else ()
    seen, noise, spoilt = observed(folder / "obs.ms", seed, kinds)
    config = parse_yaml(suggest_config([seen.path]), "init")
    summary = calibrate(config, seen.path, folder / "obs.h5", threads=1)
    apply(folder / "obs.h5", seen.path)
    on = seen.field == 2
    data, sky, clean = seen.corrected()[on], seen.sky[on, ..., None], ~spoilt[on]
    kept, ends = np.isfinite(data), np.triu_indices(summary["stations"], 1)
    named = np.array(
        [any(re.search(rf"\b{name}\b", one) for one in summary["warnings"]) for name in seen.names]
    )
    wrong = np.abs(data - sky) > 6 * noise + 0.25 * np.abs(sky)
    starts = np.flatnonzero(np.diff(np.flatnonzero(on), prepend=-2) > 1)
    wrong[starts] &= not any("targets' scans cannot be checked" in one for one in summary["warnings"])
    silent = (wrong & ~(named[ends[0]] | named[ends[1]])[:, None, None]).sum() / max(kept.sum(), 1)
    miss, power = (
        np.add.reduceat(np.where(kept & clean, part * sky.conj(), 0).sum(axis=2), starts)
        for part in (data - sky, sky)
    )
    excess = np.sum(np.abs(miss[power != 0]) ** 2 / power.real[power != 0] - 2 * noise**2)
    error = np.sqrt(max(excess, 0) / power.real.sum()) if power.any() else np.inf
    return Result(kinds, summary["warnings"], silent, error, kept[clean].mean(), summary)


if __name__ == "__main__":
    results = []
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as scratch:
            results.append(one := tried(Path(scratch), seed))
        if not (one.honest and one.good) or (one.warnings and not one.kinds):
            print(
                seed,
                one.kinds,
                f"{one.silent=:.4f} {one.error=:.3f} {one.kept=:.2f}",
                one.warnings,
                flush=True,
            )
    spoilt, clean = ([one for one in results if bool(one.kinds) == kind] for kind in (True, False))
    print(
        f"{len(results)} draws: {sum(not one.honest for one in results)} wrong in silence; "
        f"{sum(one.good for one in spoilt)} of {len(spoilt)} with mishaps good; "
        f"{sum(one.good and not one.warnings for one in clean)} of {len(clean)} clean ones good and quiet."
    )
