"""Whether a run takes its gains at each source, and the parts of its sky if it does."""

from collections.abc import Callable

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.observation import Observation
from kalcal_cli.sky.islands import Components, centroids, split_sky
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import patch_centres
from kalcal_cli.sky.predict import is_polarised
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.terms.registry import term_type

_COMPACT = np.radians(2 / 60)  # across so small a patch, a quiet ionosphere differs by under 0.05 rad
_FEW_PATCHES = 25  # the work on patches grows as the square of their number, so more go source by source
_ALIKE = 0.01  # the rms difference of the beam's two hands, below which their mean serves for both


def _obstacle(config: Config, sky: Sky | None, matrices: bool) -> str:
    """Why gains cannot be taken at each source; empty if they can."""
    if sky is None or config.sky.model is None:
        return "it needs sky.model"
    if is_polarised(sky) or matrices:
        return "the sky must be unpolarised, and no term or beam may mix the polarizations"
    if not (config.factored and config.acquisition) or config.representation == "float":
        return "it needs the default representation, transform and acquisition"
    if config.evolution.operator == "polynomial" or config.evolution.adaptation == "kappa":
        return "it needs the default evolution"
    unfit = [
        name for name, options in config.process.items() if not term_type(options.type).fits_sources(options)
    ]
    return f"process.{unfit[0]} does not allow it" if unfit else ""


def at_sources(config: Config, sky: Sky | None, matrices: bool) -> bool:
    """What `sky.evaluate` comes to. `auto` takes sources if a term varies smoothly within the patches."""
    obstacle = _obstacle(config, sky, matrices)
    if config.sky.evaluate == "sources" and obstacle:
        raise InputError(f"sky.evaluate: gains cannot be taken at each source, since {obstacle}. Use `auto`.")
    if config.sky.evaluate != "auto" or obstacle or sky is None:
        return config.sky.evaluate == "sources"
    smooth = any(term_type(options.type).needs_directions(options) for options in config.process.values())
    extent = separation(sky.radec, patch_centres(sky)[sky.patch]).max()
    return smooth and (extent > _COMPACT or len(sky.patch_names) > _FEW_PATCHES)


def wide_sky(
    sky: Sky, groups: Array, observation: Observation, smearing: bool, beam_to: Callable[[Array], Beam | None]
) -> tuple[Components, Array, Beam | None, bool]:
    """The components, the patches' (dir, 2) directions, the beam, and whether its two hands differ.

    A patch's direction is the centre of its apparent power: there, one gain suits its sources best.
    """
    freq, middle = observation.channels.freq, observation.times[len(observation.times) // 2]
    flux, hands_differ = stokes_i(sky, np.array([freq.min(), freq.mean(), freq.max()])), False
    components = split_sky(sky, groups, np.where(flux.min(axis=1) > 0, 1, -1) * np.abs(flux[:, 1]), smearing)
    if (beam := beam_to(components.radec)) is not None:
        gain = beam.gain(middle, freq.mean(keepdims=True))[..., 0]
        components = components.attenuated(np.mean(np.abs(gain) ** 2, axis=(0, 2)))
        difference = np.mean(np.abs(gain[..., 0] - gain[..., -1]) ** 2, axis=0)
        hands_differ = bool(difference.sum() > _ALIKE**2 * np.mean(np.abs(gain) ** 2, axis=(0, 2)).sum())
    return (
        components,
        centroids(components.radec, components.flux**2, components.label(sky.patch)),
        beam,
        hands_differ,
    )
