"""Whole dish observations with mishaps that a seed draws, and what the three commands make of them.

`python tests/support/mishaps.py FIRST END` tries those seeds, and counts the outcomes.
"""

import logging
import re
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler
from pathlib import Path

import dishes
import numpy as np

from kalcal_cli.api import apply, calibrate
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

KINDS = (
    *("late", "dead", "dead_hand", "dead_window", "faint", "skips", "lacks"),
    *("bands", "bursts", "satellite", "on_target"),
    *("far", "jump", "clock_jump", "phase_jump", "pause"),
)
# These name stations for what was flagged, and so excuse none of the samples that are left.
_NO_EXCUSE = ("Off source", "do not support", "are flagged on the targets")
_TRUE_OF_THE_ARRAY = "is taken as a point"  # its baselines would resolve the real 3C286 at 4.8 GHz


@dataclass
class Result:
    kinds: tuple
    warnings: list  # of all three commands
    silent: float  # the share of the target's unflagged samples that are wrong, on no station that is named
    error: float  # the rms over baselines and scans of the error of the target's clean samples
    kept: float  # the share of its clean samples that are not flagged

    @property
    def honest(self):
        return self.silent < 1e-3

    @property
    def good(self):
        return self.error < 0.05 and self.kept > 0.8


def observed(path, seed, kinds):
    """The observation, its (baseline,) noise, and the (time, baseline, chan, hand) samples beyond help."""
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
    given = {"stations": count, "seed": seed, "feeds": ("linear", "circular")[rng.integers(2)]}

    shape, samples = (len(field), 2, count, len(freq)), (len(field), 2, len(p), len(freq))
    signal, drift, size = np.ones(shape), np.ones(shape, complex), np.ones(count)
    added, flags = np.zeros(samples, complex), np.zeros(samples, bool)
    for kind in kinds:
        ant, hand, since = rng.integers(count), rng.integers(2), scan >= rng.integers(len(scans) - 1)
        band, own = (
            slice(first := rng.integers(len(freq) - 3), first + rng.integers(1, 4)),
            (p == ant) | (q == ant),
        )
        loud = noise * 10 ** rng.uniform(1.5, 3) * (rng.normal(size=(*samples, 2)) @ [1, 1j])
        # Of up to two turns across the band, for each hand and station.
        delay = np.exp(2j * np.pi * rng.uniform(-2, 2, (2, count, 1)) * (freq - low) / width)
        if kind == "late":
            late = rng.choice(count, rng.integers(1, count + 1), replace=False)
            signal[np.ix_(np.diff(scan, prepend=-1) > 0, [0, 1], late)] *= rng.uniform(0, 0.8)
        elif kind == "dead":
            signal[since, :, ant] = 0
        elif kind == "dead_hand":
            signal[since, hand, ant] = 0
        elif kind == "dead_window":
            signal[:, :, ant, : len(windows[0])] = 0
        elif kind == "faint":
            size[ant] = rng.uniform(0.15, 0.5)
        elif kind == "skips":
            flags[np.ix_(scan == rng.choice(scan[field == 1]), [0, 1], own)] = True
        elif kind == "lacks":  # a window, or a hand if there is only one
            flags[:, slice(None) if parts > 1 else slice(hand, hand + 1), own, : len(windows[0])] = True
        elif kind == "bands":
            added[..., band] += loud[..., band] * (rng.random(len(p)) < rng.uniform(0.1, 1))[:, None]
        elif kind == "bursts":
            steps = rng.choice(len(field), 3)
            added[steps] += loud[steps]
        elif kind == "satellite":
            steps = slice(start := rng.integers(len(field)), start + 3)
            added[steps, ..., band] += loud[steps, ..., band]
        elif kind == "on_target":  # through a whole scan, which no calibrator sees
            steps = scan == rng.choice(scan[field == 2])
            added[steps, ..., band] += loud[steps, ..., band]
        elif kind == "far":
            drift[field == 0] *= np.exp(1j * rng.normal(0, 0.7, (count, 1)))
        elif kind == "jump":
            drift[since, hand, ant] *= delay[hand, ant]
        elif kind == "clock_jump":
            drift[since, :, ant] *= delay[0, ant]
        elif kind == "phase_jump":
            drift[since, :, ant] *= np.exp(1j * rng.uniform(-np.pi, np.pi))
        elif kind == "pause":  # the next night opens on a calibrator, with other delays and phases
            given["pause"] = rng.choice(np.unique(scan[field < 2])[1:])
            drift[scan >= given["pause"]] *= delay * np.exp(2j * np.pi * rng.random((2, count, 1)))

    def spoil(step, sky):
        gain = signal[step] * drift[step] * size[:, None]
        return sky * gain[:, p] * gain[:, q].conj() + added[step]

    seen = dishes.observe(path, sources, scans, windows, noise, spoil=spoil, flag=flags.__getitem__, **given)
    spoilt = (signal[:, :, p] * signal[:, :, q] != 1) | (added != 0) | flags
    return seen, noise / (size[p] * size[q]), np.moveaxis(spoilt, 1, -1)


@contextmanager
def _logged():
    """The records of the warnings within."""
    handler, log = BufferingHandler(10**6), logging.getLogger("kalcal_cli")
    handler.setLevel(logging.WARNING)
    log.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        log.removeHandler(handler)


def drawn_kinds(seed):
    """Every fourth seed is clean, and the others have two or three mishaps."""
    rng = np.random.default_rng([seed, 1])
    return tuple(rng.choice(KINDS, rng.integers(2, 4), replace=False).tolist()) if seed % 4 else ()


def tried(folder, seed, kinds=None):
    """With the `kinds` of mishap that the seed draws, unless they are given."""
    kinds = drawn_kinds(seed) if kinds is None else kinds
    seen, noise, spoilt = observed(folder / "obs.ms", seed, kinds)
    with _logged() as records:
        calibrate(parse_yaml(suggest_config([seen.path]), "init"), seen.path, folder / "obs.h5", threads=1)
        apply(folder / "obs.h5", seen.path)
        warnings = [text for one in records if _TRUE_OF_THE_ARRAY not in (text := one.getMessage())]
    on = seen.field == 2
    data, sky, clean = seen.corrected()[on], seen.sky[on, ..., None], ~spoilt[on]
    kept, (p, q) = np.isfinite(data), np.triu_indices(len(seen.names), 1)
    excuses = " ".join(one for one in warnings if not any(words in one for words in _NO_EXCUSE))
    named = np.array([bool(re.search(rf"\b{name}\b", excuses)) for name in seen.names])
    wrong = np.abs(data - sky) > 6 * noise[:, None, None] + 0.25 * np.abs(sky)
    starts = np.flatnonzero(np.diff(np.flatnonzero(on), prepend=-2) > 1)
    wrong[starts] &= not any("targets' scans cannot be checked" in one for one in warnings)
    if any("a calibrator on one side only" in one for one in warnings):  # only the eve of a pause is so
        eve = np.flatnonzero(on) <= np.diff(seen.times).argmax()
        wrong[starts[eve[starts]][-1] : eve.sum()] = False
    silent = (wrong & ~(named[p] | named[q])[:, None, None]).sum() / max(kept.sum(), 1)
    miss, power = (
        np.add.reduceat(np.where(kept & clean, part * sky.conj(), 0).sum(axis=2), starts)
        for part in (data - sky, sky)
    )
    used = power != 0
    excess = np.sum(used * (np.abs(miss) ** 2 / np.where(used, power.real, 1) - 2 * noise[:, None] ** 2))
    error = np.sqrt(max(excess, 0) / power.real.sum()) if used.any() else np.inf
    return Result(kinds, warnings, silent, error, kept[clean].mean())


def main(first, end):
    results = []
    for seed in range(first, end):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                one = tried(Path(scratch), seed)
            except Exception as error:  # a crash counts against every target
                one = Result(drawn_kinds(seed), [repr(error)], 1.0, np.inf, 0.0)
        results.append(one)
        if not (one.honest and one.good) or (one.warnings and not one.kinds):
            figures = f"silent {one.silent:.4f}, error {one.error:.3f}, kept {one.kept:.2f}"
            print(seed, one.kinds, figures, one.warnings, flush=True)
    spoilt, clean = ([one for one in results if bool(one.kinds) == kind] for kind in (True, False))
    print(
        f"{len(results)} draws: {sum(not one.honest for one in results)} wrong in silence; "
        f"{sum(one.good for one in spoilt)} of {len(spoilt)} with mishaps good; "
        f"{sum(one.good and not one.warnings for one in clean)} of {len(clean)} clean ones good and quiet."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
