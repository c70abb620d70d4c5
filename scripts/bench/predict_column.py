"""The job of DP3's predict step, done by kalcal: MS, sky model and threads in, DATA replaced."""

import sys

from casacore.tables import table

from kalcal_cli.io.ms.scan import observe
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.sky.predict import Predictor


def predict(ms: str, skymodel: str, threads: int) -> None:
    observation, _ = observe([ms])
    sky = read_sky(skymodel)
    predictor = Predictor(
        sky,
        observation.phase_centre,
        observation.channels,
        planes="full",
        feeds=observation.feeds,
        groups=0 * sky.patch,
        threads=threads,
    )
    rows = len(observation.ant1)
    with table(ms, readonly=False, ack=False) as main:
        for step, interval in enumerate(observation.intervals):
            (vis,) = predictor(main.getcol("UVW", step * rows, rows), interval)
            main.putcol("DATA", vis.transpose(1, 2, 0).copy(), step * rows, rows)


if __name__ == "__main__":
    predict(sys.argv[1], sys.argv[2], int(sys.argv[3]))
