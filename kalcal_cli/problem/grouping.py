"""How a run groups its sky into islands."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.matrices import copolar
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import distinct
from kalcal_cli.sky.islands import Islands, centroids, island_radius, islands_of, neighbours
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import patch_centres, subset, with_patches
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.terms.base import Effect
from kalcal_cli.terms.registry import term_class
from kalcal_cli.terms.station import matching

log = logging.getLogger(__name__)

_COMPACT = np.radians(2 / 60)  # across so small a patch, a quiet ionosphere differs by under 0.05 rad
_FEW = 32  # islands: the exact information costs the square of their number, so more are summed
_APART = 400  # sources: with more, neighbours share the values of sky terms
_MOST_PATCHES = 1000  # each is an island at least, and a run's set-up grows as the cube of their number
_ALIKE = 0.01  # the rms difference of the beam's two hands, below which their mean serves for both

Kinds = Mapping[str, type[Effect]]  # each term's class, by its name in the config


def _regrouped(sky: Sky, config: Config, named: list[str]) -> Sky:
    """With few patches in place of very many, if gains can be taken at each source. Those `named` stay."""
    kinds = {name: term_class(options) for name, options in config.process.items()}
    if len(sky.patch_names) <= _MOST_PATCHES or config.sky.evaluate == "patches" or _obstacle(config, kinds):
        return sky
    log.info("The model's %d patches are too many to keep.", len(sky.patch_names))
    kept = np.isin(
        sky.patch,
        [
            k
            for k, name in enumerate(sky.patch_names)
            if any(fnmatchcase(name, word) or name == word for word in named)
        ],
    )
    loose = subset(replace(sky, patch=np.where(kept, sky.patch, -1)), np.arange(len(kept)))
    return with_patches(loose, config.sky.directions)


def with_peeled(sky: Sky, config: Config, freq: Array) -> Sky:
    """With a patch of its own for each source that a term's `directions` names, and for its neighbours."""
    words = [word for one in config.process.values() for word in getattr(one, "directions", None) or ()]
    sky = _regrouped(sky, config, words)
    patch, names = sky.patch.copy(), list(sky.patch_names)
    for word in words:
        if word in sky.names and word not in names:
            patch[separation(sky.radec, sky.radec[sky.names.index(word)]) < island_radius(freq)] = len(names)
            names.append(word)
    return subset(replace(sky, patch=patch, patch_names=distinct(names)), np.arange(len(patch)))


def apparent_flux(sky: Sky, observation: Observation, beam: Beam | None) -> tuple[Array, int]:
    """(source,) Jy at the middle of the run and the band, and the number of hands that the beam needs."""
    freq, middle = (
        observation.channels.freq.mean(keepdims=True),
        observation.times[len(observation.times) // 2],
    )
    flux = stokes_i(sky, freq)[:, 0]
    if beam is None:
        return flux, 1
    whole = beam.gain(middle, freq)
    gain = copolar(whole)[..., 0]
    power, unlike = (
        np.mean(np.abs(gain) ** 2, axis=(0, 2)),
        np.mean(np.abs(gain[..., 0] - gain[..., -1]) ** 2, axis=0),
    )
    if beam.steerable:  # its hands differ by as much as a pointing error would change them
        return flux * power, whole.shape[-2]
    return flux * power, 1 + int(unlike.sum() > _ALIKE**2 * power.sum())


def _obstacle(config: Config, kinds: Kinds) -> str:
    """Why the islands cannot be summed; empty if they can."""
    if not (config.factored and config.acquisition) or config.representation == "float":
        return "that needs the default representation, transform and acquisition"
    unfit = [name for name, kind in kinds.items() if not kind.follows_islands(config.process[name])]
    return f"process.{unfit[0]} does not allow it" if unfit else ""


def _by_sources(config: Config, sky: Sky, kinds: Kinds, solved: Array) -> bool:
    """What `sky.evaluate` comes to, if sky terms solve for the (source,) bool `solved`."""
    asked, obstacle = config.sky.evaluate, _obstacle(config, kinds)
    if asked == "sources" and obstacle:
        raise InputError(f"sky.evaluate: gains cannot be taken at each source, since {obstacle}. Use `auto`.")
    if asked != "auto" or config.sky.fields:
        return asked == "sources" and not config.sky.fields
    varies = config.sky.beam != "none" or any(
        kind.traits.smooth or kind.traits.screen for kind in kinds.values()
    )
    wide = varies and separation(sky.radec, patch_centres(sky)[sky.patch]).max() > _COMPACT
    if wide and obstacle:
        log.info("Gains are taken at the centre of each patch and not at each source, since %s.", obstacle)
    # Where all sources are islands of their own anyway, each of many patches would only add an empty one.
    return bool(wide or (varies and solved.all() and len(sky.patch_names) > _FEW)) and not obstacle


def _kinds_of_source(config: Config, sky: Sky, kinds: Kinds) -> tuple[Array, Array]:
    """(source,) labels that no island may straddle, and which sources any sky term solves for."""
    keys, solved = [sky.patch], np.zeros(len(sky.names), bool)
    for name, options in config.process.items():
        if kinds[name].traits.sky:
            chosen = matching(sky.names, options.sources, f"process.{name}.sources")
            shared = chosen.sum() > _APART if options.islands is None else options.islands
            if shared and options.islands is None:
                log.info(
                    "process.%s: %d sources are chosen, so neighbours share a value.", name, chosen.sum()
                )
            keys.append(chosen * (1 + (sky.reference_freq if shared else np.arange(len(chosen)))))
            solved |= chosen
    return np.unique(keys, axis=1, return_inverse=True)[1].ravel(), solved


def group_sky(
    config: Config, sky: Sky, observation: Observation, kinds: Kinds, beam_to: Callable[[Array], Beam | None]
) -> tuple[Islands, Array]:
    """The islands, and the patches' (dir, 2) directions.

    With gains at each source, a patch's direction is the centre of its apparent power: there, one gain suits
    its sources best. Otherwise a patch is one island, beside those of its sources that are solved for.
    """
    (kind, solved), freq = _kinds_of_source(config, sky, kinds), observation.channels.freq
    samples = len(observation.ant1) * len(freq)
    if _by_sources(config, sky, kinds, solved):
        flux, hands = apparent_flux(sky, observation, beam_to(sky.radec))
        islands = replace(islands_of(sky, flux, kind, island_radius(freq), samples), hands=hands)
        return islands, centroids(islands.radec, islands.flux**2, islands.direction)
    radec, flux = patch_centres(sky), np.abs(apparent_flux(sky, observation, None)[0])
    island, direction = sky.patch.copy(), np.arange(len(radec))
    if solved.any():
        own = neighbours(sky.radec[solved], flux[solved], kind[solved], island_radius(freq), samples)
        island[solved] = len(radec) + own
        direction = np.append(direction, sky.patch[solved][np.unique(own, return_index=True)[1]])
    inside = any(kind.traits.smooth or kind.traits.sky for kind in kinds.values())
    beam = beam_to(radec[:1])
    # Islands that differ by a beam alone are summed at no loss, and then need no samples of their own.
    alike = beam is not None and not any(
        kind.needs_directions(config.process[n]) for n, kind in kinds.items()
    )
    summed = len(direction) > _FEW and (inside or alike) and not _obstacle(config, kinds)
    hands = 1 if beam is None else beam.gain(observation.times[0], freq[:1]).shape[-2]
    return Islands(island, radec[direction], direction, np.bincount(island, flux), 0, summed, hands), radec
