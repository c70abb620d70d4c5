"""A summary of a whole Measurement Set, whether or not it can be calibrated."""

import os
from collections import Counter
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from kalcal_cli.io.ms import metadata
from kalcal_cli.io.ms.flags import Flagging
from kalcal_cli.io.ms.tables import PathLike, RowSet, Table, chunks, open_table
from kalcal_cli.io.ms.timeline import Timeline, build_timeline, split_by_setup

_FLAG_BLOCKS, _FLAG_SAMPLES = 32, 1 << 20  # how many stretches of the flags are looked at, and their size


def summarise(path: PathLike) -> dict[str, Any]:
    """What the MS holds, ready for JSON. Only fields, windows and antennas that have rows are listed.

    `flagged_fraction` is exact for a small MS, and comes from evenly spread rows of a large one.
    """
    with open_table(path) as main:
        metadata.check_main_table(path, main)
        antennas, _ = metadata.read_antennas(path, main)
        setups = {setup.id: setup for setup in metadata.read_setups(path, main)}
        rows: Counter[int] = Counter()
        for start, count in chunks(main.nrows()):
            ids, counts = np.unique(main.getcol("FIELD_ID", start, count), return_counts=True)
            rows.update(dict(zip(ids.tolist(), counts.tolist(), strict=True)))
        whole = build_timeline(path, main, len(antennas.names), rows, setups)
        fields = []
        for field in metadata.read_fields(path, main):
            if field.id in rows:
                own = (
                    whole
                    if len(rows) == 1
                    else build_timeline(path, main, len(antennas.names), [field.id], setups)
                )
                fields.append(_field_summary(field, rows[field.id], own))
        ends, labels = antennas.positions[whole.baselines], antennas.labels
        return {
            "path": os.fspath(path),
            "telescope": metadata.read_telescope(path, main),
            "rows": main.nrows(),
            "antennas": [antennas.names[row] for row in np.unique(whole.baselines)],
            "antenna_labels": [labels[row] for row in np.unique(whole.baselines)],
            "baselines": len(whole.baselines),
            "longest_baseline_m": float(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max(initial=0)),
            **_time_summary(whole),
            "baseline_dependent_averaging": whole.uneven_averaging,
            "fields": fields,
            "channels": sum(len(setups[key].freq) for key in whole.setups),
            "windows": [_window_summary(setups[key]) for key in whole.setups],
            "data_columns": metadata.data_columns(main),
            "flagged_fraction": _flagged_fraction(main, max(len(setups[key].freq) for key in whole.setups)),
        }


def _time_summary(timeline: Timeline) -> dict[str, Any]:
    start = timeline.times[0] - timeline.intervals[0] / 2
    return {
        "steps": len(timeline.times),
        "start_utc": (datetime(1858, 11, 17) + timedelta(seconds=start)).isoformat(timespec="seconds"),
        "duration_s": float(timeline.times[-1] + timeline.intervals[-1] / 2 - start),
        "interval_s": float(np.median(timeline.intervals)),
    }


def _field_summary(field: metadata.Field, rows: int, timeline: Timeline) -> dict[str, Any]:
    ra, dec = np.degrees(field.direction).tolist()
    place = {"ra_deg": ra % 360, "dec_deg": dec, "frame": field.frame}
    return {"id": field.id, "name": field.name, **place, "rows": rows, **_time_summary(timeline)}


def _window_summary(setup: metadata.Setup) -> dict[str, Any]:
    return {
        "id": setup.spw,
        "channels": len(setup.freq),
        "min_freq_hz": float(setup.freq.min()),
        "max_freq_hz": float(setup.freq.max()),
        "channel_width_hz": float(np.median(setup.width)),
        "correlations": list(setup.correlations),
    }


def _flagged_fraction(main: Table, channels: int) -> float:
    stretches = list(chunks(main.nrows(), max(_FLAG_SAMPLES // (4 * channels), 1)))
    flagged = total = 0
    for start, count in stretches[:: -(-len(stretches) // _FLAG_BLOCKS)]:
        for _, rows in split_by_setup(RowSet(main, range(start, start + count))):
            flags = Flagging().read(rows)
            flagged, total = flagged + int(np.count_nonzero(flags)), total + flags.size
    return flagged / total
