"""Resumes a run that kalcal 0.1 began, whose checkpoint is of format 1.

Its journal has today's layout, but it holds only for the model that wrote it. So the run goes on with the
options that give that model. It keeps its first identity, by which each later resume knows it again.
"""

import hashlib
import logging
from typing import Any

import numpy as np
import yaml

from kalcal_cli.arrays import Array
from kalcal_cli.config.load import dump_config
from kalcal_cli.config.schema import Config
from kalcal_cli.options.base import Section
from kalcal_cli.solve.lock.state import UNLOCKED

log = logging.getLogger(__name__)

# The keys of each section in format 1. The options of all terms count as one section.
_KEYS = {
    "": "sky data reference process evolution representation transform acquisition smoother sigma_points "
    "output",
    "sky": "model column flux patches directions smearing beam beam_fwhm dish_diameter",
    "data": "column field spw noise flip_uvw",
    "evolution": "operator stochastic_for adaptive kappa_memory",
    "sigma_points": "w0 alpha beta",
    "output": "covariance_every checkpoint_every max_parameters",
    "term": "type sigma start constant process_noise order memory prior per tie sources screen height degree "
    "half_width modes block",
}
_SKY_OF_FORMAT_1 = {"evaluate": "patches", "feed_rotation": False, "beam_from_ms": False}


def _drop_later_keys(plain: dict[str, Any], section: Section, keys: str) -> None:
    """Takes them out of a section's dump. One that the user has changed stays, and alters the digest."""
    for key, field in type(section).model_fields.items():
        if key not in keys.split() and getattr(section, key) == field.get_default(call_default_factory=True):
            plain.pop(key, None)


def format_1_identity(config: Config) -> dict[str, str]:
    """The part of a run's identity that format 1 took otherwise."""
    output = config.output.model_copy(update={"checkpoint_every": 1.0})
    plain = yaml.safe_load(dump_config(config.model_copy(update={"output": output})))
    _drop_later_keys(plain, config, _KEYS[""])
    for name in _KEYS.keys() - {"", "term"}:
        _drop_later_keys(plain[name], getattr(config, name), _KEYS[name])
    for name, options in config.process.items():
        _drop_later_keys(plain["process"][name], options, _KEYS["term"])
    text = yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)
    return {"config": hashlib.sha256(text.encode()).hexdigest()}


def continued(config: Config, identity: dict[str, str]) -> tuple[Config, dict[str, str]]:
    """The config with which to resume the run of this identity, and the digests that it inherits."""
    if not identity or not (inherited := format_1_identity(config)).items() <= identity.items():
        return config, {}
    log.info("This run was begun by kalcal 0.1, so it keeps that version's model of the sky and the beam.")
    sky = config.sky.model_copy(update=_SKY_OF_FORMAT_1)
    return config.model_copy(update={"sky": sky}), inherited


def completed(saved: dict[str, Array], steps: int) -> dict[str, Array]:
    """A checkpoint's state, with what format 1 did not keep.

    Its runs tried the first step with data in place of a rehearsal, and bridged no gaps. The statistics of
    coherent noise are missing too, and the lock state starts them afresh.
    """
    lacking = {
        "survey.best": saved["survey.first"],
        "survey.opens_well": np.array(True),
        "status": np.full((steps, len(saved["ever"])), UNLOCKED, np.int8),
    }
    return lacking | saved
