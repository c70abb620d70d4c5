"""The keys under `kalcal` in Dask's configuration."""

from contextlib import suppress
from dataclasses import dataclass

import dask
from dask.utils import parse_timedelta

from kalcal_cli.errors import InputError


@dataclass(frozen=True)
class Settings:
    timeout: float  # s for which a worker may be silent
    wait: float  # s for which a lost worker's replacement is awaited
    fanout: int  # the most workers that answer to one process

    @classmethod
    def read(cls) -> "Settings":
        timeout, fanout = _seconds("timeout", 20), dask.config.get("kalcal.fanout", 8)
        if not isinstance(fanout, int) or fanout < 1:
            raise InputError(f"DASK_KALCAL__FANOUT is `{fanout}`. Give a positive whole number, such as 8.")
        return cls(timeout, _seconds("wait", 6 * timeout), fanout)


def _seconds(key: str, default: float) -> float:
    setting = dask.config.get(f"kalcal.{key}", default)
    with suppress(ValueError, KeyError, TypeError, IndexError, AttributeError):
        if 0 < (seconds := float(parse_timedelta(setting))) < 1e10:
            return seconds
    raise InputError(f"DASK_KALCAL__{key.upper()} is `{setting}`. Give a positive time, such as 60s.")
