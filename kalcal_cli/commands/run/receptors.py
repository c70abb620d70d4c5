"""The leakage spectrum and the cross-hand phase, solved from all steps and written."""

import numpy as np

from kalcal_cli.commands.run.output import Output
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.session import Session
from kalcal_cli.terms.leakage_spectrum import Channelwise, leakage_spectrum


def write_receptors(session: Session, output: Output) -> list[str]:
    """Returns the warnings."""
    model = session.model
    if (spectrum := leakage_spectrum(model.setting)) is None:
        return []
    free = Channelwise(*session.bands.join(Band.solve_receptors))
    estimate = spectrum.estimate(free)
    gaps = model.bandpass.left_out if model.bandpass else np.zeros(len(free.factor), bool)
    for table, parts in zip(spectrum.tables(), spectrum.table_values(estimate, gaps), strict=True):
        output.add(table, model.observation.times.mean(keepdims=True))
        output.write_table(table, 0, *parts)
    return spectrum.warnings(free, estimate)
