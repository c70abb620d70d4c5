"""Starting values from an H5parm."""

import logging

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Soltab, Solutions, open_solutions
from kalcal_cli.io.h5parm.sampler import Sampler, is_directional
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.bandpass import Bandpass
from kalcal_cli.terms.base import ALL, Table, Term

log = logging.getLogger(__name__)

_TRIES = 20  # of the file's times, nearest first, for a station that is unsolved at the nearest
_RANK = 1e-6  # of the largest singular value: weaker modes would only amplify a file's errors


def starting_values(model: Model) -> Array:
    """(value,) zero for a term without `start`, and NaN for what its file lacks. Starts the bandpass too."""
    values = np.zeros(model.size)
    for term, part in model.parts.items():
        if term.options.start:
            values[part] = _parameters(term, _read(term))
    if model.bandpass and model.bandpass.options.start:
        amplitude, phase = (part[:, 0] for part in _read(model.bandpass))
        # Where X is linked to Y, the reference's own difference of the two is part of the solution.
        phase = phase - np.nan_to_num(phase[model.setting.reference, : 2 - model.setting.mixes_hands])
        with np.errstate(divide="ignore", invalid="ignore"):
            model.bandpass.start += np.nan_to_num(np.log(amplitude) + 1j * phase, posinf=0, neginf=0)
    return values


def _soltab(file: Solutions, table: Table, asked: str | None, where: str) -> Soltab:
    alike = [tab for tab in file.soltabs.values() if tab.title == table.title]
    named = [tab for tab in alike if tab.name in ((asked, f"{asked}000") if asked else (table.name,))]
    if named or (len(alike) == 1 and not asked):
        return (named or alike)[0]
    remedy = (
        f"choose one of {', '.join(tab.name for tab in alike)} with `soltab`"
        if alike
        else "give another file"
    )
    raise InputError(
        f"{where}: {file.path} has no soltab `{asked or table.name}` of type {table.title}; {remedy}"
    )


def _read(term: Term | Bandpass) -> list[Array]:
    """For each of the term's soltabs, (ant, dir, pol, chan) values from near the first step."""
    observation, start, where = term.setting.observation, term.options.start, f"process.{term.name}.start"
    tables, found = term.tables(), []
    with open_solutions(start.file) as file:
        for table in tables:
            soltab = _soltab(file, table, start.soltab if len(tables) == 1 else None, where)
            directions = table.axes.get("dir", term.setting.direction_names)
            if is_directional(soltab) and not table.attrs.get("direction_dependent", True):
                directions = soltab.axes["dir"][:1]
            sampler = Sampler(soltab, observation.antennas.names, directions, "nearest")
            times = soltab.axes.get("time", np.zeros(1))
            values = np.array(np.nan)
            for time in times[np.argsort(np.abs(times - observation.times[0]))[:_TRIES]]:
                values = np.where(np.isnan(values), sampler.at(time, observation.channels.freq), values)
            if np.isnan(values).all():
                raise InputError(
                    f"{where}: {soltab.name} of {file.path} has no values for these stations; "
                    "check their names"
                )
            full = values.shape[2] == 4 and len(table.axes.get("pol", ())) < 4
            found.append(values[:, :, ::3] if full else values)
    if len(found[0]) == len(names := observation.antennas.names):
        lacking = [name for name, values in zip(names, found[0], strict=True) if np.isnan(values).all()]
        if lacking:
            log.warning("%s: %s has no values for %s.", where, start.file, listing(lacking))
    return found


def _mean(term: Term, values: Array) -> Array:
    """(ant, ...) -> (ant,), of those that are known."""
    flat = values.reshape(len(values), -1)
    known = np.isfinite(flat)
    if turn := term.traits.phase:
        mean = np.angle(np.where(known, np.exp(1j * turn * np.nan_to_num(flat)), 0).sum(axis=1)) / turn
    else:
        mean = np.where(known, flat, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known.any(axis=1), mean, np.nan)


def _screen(term: Term, slant: Array) -> Array:
    """The screen nearest to (ant, dir) slant TEC, which may count from any station in each direction."""
    basis = term.basis(term.setting.observation.times[0])
    assert basis is not None
    known = np.isfinite(slant)[..., None]
    both = np.where(known, np.concatenate([basis[term.slots], slant[..., None]], axis=-1), 0)
    both = (both - both.sum(axis=0) / np.maximum(known.sum(axis=0), 1))[known[..., 0]]
    return np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=_RANK)[0]


def _parameters(term: Term, tables: list[Array]) -> Array:
    tables = term.from_tables(tables)
    if term.traits.sky:
        return np.stack([np.broadcast_to(t[0, :, 0, 0], len(term.supports)) for t in tables], axis=1).ravel()
    observation, setting = term.setting.observation, term.setting
    shape = (len(term.slots), len(setting.direction_names), 2, len(observation.channels.freq))
    quantities = np.zeros(term.slots.shape)
    for k, support in enumerate(term.supports):
        values = np.broadcast_to(tables[k % len(tables)], shape)[..., support.channels(observation.channels)]
        dirs, pols = (slice(None) if index == ALL else [index] for index in (support.dir, support.pol))
        quantities[:, k] = _mean(term, values[:, dirs][:, :, pols])
    if term.traits.screen:
        return _screen(term, quantities)
    if getattr(term, "relative", False):
        # A Y that is free at the reference counts from its X, the quantity before. If the file lacks the
        # reference, no difference from it is known, and all become NaN.
        origin = np.arange(len(term.supports)) - (term.slots[setting.reference] >= 0)
        quantities -= quantities[setting.reference, origin]
    known = np.isfinite(quantities) & (term.slots >= 0)
    if (basis := term.basis(observation.times[0])) is not None:
        return np.linalg.lstsq(basis[term.slots[known]], quantities[known], rcond=_RANK)[0]
    parameters = np.full(term.size, np.nan)
    parameters[term.slots[known]] = quantities[known]
    return parameters
