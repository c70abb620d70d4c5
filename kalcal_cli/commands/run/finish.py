"""The backward pass into the final file, and the closing summary."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kalcal_cli.commands.run import advice, fluxes
from kalcal_cli.commands.run.check.comparison import compare
from kalcal_cli.commands.run.check.corrected import corrected_sample
from kalcal_cli.commands.run.check.islands import island_check, island_warnings
from kalcal_cli.commands.run.check.verification import verified
from kalcal_cli.commands.run.elevation import write_elevation_gains
from kalcal_cli.commands.run.flags import write_flags
from kalcal_cli.commands.run.free_phase import free_phase_warnings
from kalcal_cli.commands.run.output import Output
from kalcal_cli.commands.run.receptors import write_receptors
from kalcal_cli.commands.run.tally import Tally
from kalcal_cli.filter.update import Belief
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.likelihood.band import Band
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import joined
from kalcal_cli.solve.journal import Record
from kalcal_cli.solve.session import Session
from kalcal_cli.solve.systematics import systematic_covariance

log = logging.getLogger(__name__)


def refined_sky(session: Session) -> tuple[Sky | None, bool]:
    """The sky with the sky terms' last values folded in, and whether there are any."""
    sky, model, estimator = session.model.setting.sky, session.model, session.estimator
    terms = [term for term in model.terms if term.traits.sky]
    for term in terms:
        assert sky is not None
        sky = term.refined(sky, estimator.belief.mean[model.parts[term]])
    return sky, bool(terms)


def finish(
    session: Session,
    plan: dict[str, Any],
    identity: dict[str, str],
    began: float,
    advance: Callable[[], None],
) -> dict[str, Any]:
    """Writes and publishes the solutions. Returns the summary, which extends the `plan`."""
    config, model, estimator, workspace = session.config, session.model, session.estimator, session.workspace
    tally = Tally(model)

    def steps() -> Iterator[tuple[int, Record, Belief]]:
        for index, record, belief in estimator.smoothed() if config.smoother else estimator.filtered():
            tally.add(index, record, belief.covariance)
            advance()
            yield index, record, belief

    output = Output(workspace.final, config, model, systematic_covariance(session))
    with output.file as file:
        output.write(steps(), estimator.seen, estimator.ever, session.bridged())
        if session.bandpass:
            output.write_bandpass(*session.bandpass.estimate, estimator.ever)
        variance, summary = session.bands.join(Band.known_variance), plan | tally.summary()
        warnings = [
            *advice.station_warnings(config, model, summary, estimator.lock),
            *write_flags(session, output),
            *write_receptors(session, output),
            *write_elevation_gains(model, estimator.belief, output),
            *free_phase_warnings(model, output.freed),
            *advice.noise_warnings(model, variance),
            *advice.coupling_warnings(session.coupling),
            *advice.degeneracy_warnings(model, tally.covariance, tally.seen),
        ]
        sky, changed = refined_sky(session)
        if schedule := model.observation.schedule:
            skies = fluxes.solved_skies(model, model.setting.field_skies, estimator.belief)
            summary["fields"] = fluxes.flux_table(model, skies, estimator.belief)
            warnings += fluxes.flux_warnings(summary["fields"])
            sky = joined({schedule.names[field]: skies[field] for field in sorted(skies)}) if skies else None
            has_sky = np.isin(np.arange(len(schedule.names)), list(skies))
            file.put("field_patch", np.where(has_sky, np.cumsum(has_sky) - 1, -1))
        text = None if sky is None else format_sky(sky)
        if text is not None:
            file.put("sky_model", text)
        file.put("channel_noise", np.sqrt(variance))
        if shots := sorted(session.images):
            file.put(
                "residual_image",
                np.array([session.images[i] for i in shots], "f4"),
                {"half_width": session.half_width},
            )
            file.put("residual_image_time", model.observation.times[shots])
        file.set_attrs({"complete": True, "smoothed": config.smoother})
        file.flush()
        with open_solutions(workspace.final) as written:
            comparisons = list(compare(written, session.premises.problem.source, session.bands))
            summary, faults = verified(written, model, comparisons, summary)
            samples = [one.sample for one in comparisons]
            checked = [sample.step for sample in samples]
            summary |= island_check(
                written, model, session.bands, checked, estimator.lock.level, output.freed
            )
            corrected = corrected_sample(written, session.premises.problem.source, session.bands, samples)
        for name, values in corrected.items():
            file.put(name, values)
        warnings += advice.residual_warnings(config, model, summary) + island_warnings(model, summary)
        warnings += faults + advice.screen_warnings(model, summary, estimator.lock, output.freed)
        summary |= {
            "reference": model.observation.antennas.names[model.setting.reference],
            "dropped": session.dropped(),
            "warnings": [*session.premises.notes, *warnings],
            "seconds": time.monotonic() - began,
        }
        file.set_attrs({"summary": json.dumps(summary), "inputs": json.dumps(identity)})
    workspace.publish(text if changed else None)
    if summary["dropped"]:
        log.info(
            "Samples dropped: %s.",
            listing([f"{count} {cause}" for cause, count in summary["dropped"].items()]),
        )
    for line in fluxes.flux_lines(summary.get("fields", [])):
        log.info("%s", line)
    for warning in warnings:
        log.warning("%s", warning)
    log.info(
        "Solved %d of %d stations against %s, %d with their phase wrap, in %.1f s. Median chi-square: %s.",
        *(summary["solved"], summary["stations"], model.observation.antennas.labels[model.setting.reference]),
        *(summary["locked"], summary["seconds"]),
        "none" if summary["chi2"] is None else f"{summary['chi2']:.3f}",
    )
    log.info("Wrote %s%s.", workspace.output, f" and {workspace.refined_sky}" * changed)
    return summary
