"""The feed of a run that follows its data: it waits for each step, and publishes the solutions so far."""

import json
import logging
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby

import numpy as np

from kalcal_cli.commands.run.feed import Feed
from kalcal_cli.commands.run.finish import refined_sky
from kalcal_cli.commands.run.flags import write_paths
from kalcal_cli.commands.run.live_page import SHOWN_STEPS, Moment, page
from kalcal_cli.commands.run.output import Output
from kalcal_cli.commands.run.stream import Stream
from kalcal_cli.io.h5parm.live import LiveSolutions, Status
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.likelihood.band import Band
from kalcal_cli.solve.bridging import Smoothed
from kalcal_cli.solve.session import Session

log = logging.getLogger(__name__)

LAG = 8  # steps
_REFRESH = 2.0  # s between renewals while it waits, or catches up


class Live(Feed):
    """Blocks of `lag` steps. Each is written as it is filtered, and once more when the next is full.

    So every step is smoothed over `lag` later ones at the least, by backward passes that cover it twice.
    """

    def __init__(
        self, session: Session, stream: Stream, lag: int, identity: dict[str, str], resumed: bool
    ) -> None:
        self._session, self._stream, self._lag, self._identity = session, stream, lag, identity
        self._files = files = LiveSolutions(session.workspace.output)
        self._status = files.status() if resumed else None
        if self._status is None:
            files.clear()
        # A resumed run repeats the steps since its checkpoint, and leaves their files as they are.
        self._written = self._status.steps if self._status else 0
        self._final = self._status.final_steps // lag * lag if self._status else 0
        self._history: deque[Moment] = deque(maxlen=SHOWN_STEPS)
        self._shown, self._stepped = -np.inf, time.monotonic()
        log.info(
            "Following the data. The solutions so far are in %s, with %s.", files.folder, files.page.name
        )

    def has_step(self) -> bool:
        """Waits for one. When none will come, or the run is told to stop, it ends the observation."""
        session, estimator = self._session, self._session.estimator
        if estimator.done and not self._history:
            self.after_step()  # that of the opening, or of the checkpoint
        if not (self._stream.following.stop.is_set() and estimator.done >= max(self._written, 1)):
            idle = self._idle if estimator.done == len(estimator.times) else None
            # With steps waiting, it looks for more only to know how far behind it is.
            if (idle or estimator.done % self._lag == 0) and (
                growth := self._stream.growth(session.model.observation, idle)
            ):
                session.grow(growth)
            if estimator.done < len(estimator.times):
                return True
        self._end()
        return False

    def after_step(self) -> None:
        """Writes what has changed. While steps are waiting, it does so only now and then."""
        estimator, lag = self._session.estimator, self._lag
        done, now = estimator.done, float(estimator.times[estimator.done - 1])
        due = self._stale or done == len(estimator.times)
        if done > self._written and (due or done % lag == 0):
            self._write(estimator.filtered(self._written // lag * lag), done, smoothed=False)
            self._written = done
            self._announce()
        self._history.append(Moment.of(estimator.journal.read(done - 1), now, self._stream.delay(now)))
        self._settle((done // lag - self._session.config.smoother) * lag)
        self._stepped = time.monotonic()
        if due:
            self._show()

    def _idle(self) -> None:
        if self._stale:
            self._show()

    def _end(self) -> None:
        session = self._session
        if session.estimator.settled:
            session.checkpoint()
        session.end()
        self._written = session.estimator.done
        self._settle(self._written)
        self._show("ended")
        log.info("If no more data will come, %s and %s can go.", session.workspace.folder, self._files.folder)

    @property
    def _stale(self) -> bool:
        return time.monotonic() - self._shown > _REFRESH

    def _settle(self, end: int) -> None:
        """Makes the steps before an `end` final."""
        if end > self._final:
            estimator, smoother = self._session.estimator, self._session.config.smoother
            self._write((estimator.smoothed if smoother else estimator.filtered)(self._final), end, smoother)
            self._final = end
            self._announce()

    def _write(self, steps: Iterable[Smoothed], end: int, smoothed: bool) -> None:
        """The blocks of those of these steps, which come from the last back, that lie before an `end`."""
        session, estimator, lag = self._session, self._session.estimator, self._lag
        sky, noise = refined_sky(session)[0], np.sqrt(session.bands.join(Band.known_variance))
        for number, own in groupby((step for step in steps if step[0] < end), lambda step: step[0] // lag):
            span = slice(number * lag, min((number + 1) * lag, end))
            with self._files.replacing(self._files.block(number)) as draft:
                output = Output(draft, session.config, session.model, span=span)
                with output.file as file:
                    output.write(own, estimator.seen, estimator.ever)
                    write_paths(session, output)
                    if session.bandpass:
                        output.write_bandpass(*session.bandpass.estimate, estimator.ever)
                    if sky is not None:
                        file.put("sky_model", format_sky(sky))
                    file.put("channel_noise", noise)
                    file.set_attrs(
                        {"complete": True, "smoothed": smoothed, "inputs": json.dumps(self._identity)}
                    )

    def _announce(self, state: str = "running") -> Status:
        times, status = self._session.estimator.times, self._status
        if status is None or status.steps != self._written:
            last = float(times[self._written - 1])
            status = Status(state, self._written, last, 0, None, self._lag, self._stream.delay(last), 0.0)
        final = float(times[self._final - 1]) if 0 < self._final <= len(times) else None
        self._status = replace(
            status, state=state, final_steps=self._final, final_time=final, updated=time.time()
        )
        self._files.announce(self._status)
        return self._status

    def _show(self, state: str = "running") -> None:
        """Renews the status and the page."""
        name, observation = self._session.workspace.output.name, self._session.model.observation
        text = page(name, observation, self._announce(state), self._history, time.monotonic() - self._stepped)
        with self._files.replacing(self._files.page) as draft:
            draft.write_text(text, "utf-8")
        self._shown = time.monotonic()
