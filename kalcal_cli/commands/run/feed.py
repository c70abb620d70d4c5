"""What stands beside the forward pass: whether there is a step to take, and the solutions so far."""

from abc import ABC, abstractmethod

from kalcal_cli.commands.run.output import Output
from kalcal_cli.solve.session import Session


class Feed(ABC):
    @abstractmethod
    def has_step(self) -> bool:
        """Whether the session can take another."""

    def after_step(self) -> None:
        """It has taken one."""
        return

    def before_checkpoint(self) -> None:
        """Its steps so far will not be filtered again."""
        return

    def close(self) -> None:
        return


class Finished(Feed):
    """An observation whose times are all known. One file takes the filtered values at each checkpoint."""

    def __init__(self, session: Session) -> None:
        self._session, self._written = session, 0
        self._output: Output | None = None

    def has_step(self) -> bool:
        return self._session.estimator.done < len(self._session.estimator.times)

    def before_checkpoint(self) -> None:
        session, estimator = self._session, self._session.estimator
        if self._output is None:
            session.workspace.live.unlink(missing_ok=True)
            self._output = Output(session.workspace.live, session.config, session.model)
        self._output.write(estimator.filtered(self._written), estimator.seen, estimator.ever)
        self._output.file.flush()
        self._written = estimator.done

    def close(self) -> None:
        if self._output is not None:
            self._output.file.close()
