"""A full 2x2 gain."""

from typing import Any, ClassVar

from kalcal_cli.terms.base import Effect
from kalcal_cli.terms.options import StationOptions


class FullJones(Effect):
    """A full 2x2 gain: an amplitude and a phase for each hand, times a leakage.

    Any matrix without a zero on its diagonal can be written so. Each part is a term of its own, named
    `<name>_amplitude`, `<name>_phase` and `<name>_leakage`, and so is searched for and tracked as usual.
    """

    unit = ""
    Options: ClassVar[Any] = StationOptions

    @classmethod
    def resolved(cls, name: str, options: Any) -> dict[str, Any]:
        shared = {"per": tuple({*options.per, "polarization"}), "constant": bool(options.constant)}
        # A phase lies anywhere on the circle, however well the other parts are known.
        own: dict[str, Any] = {"amplitude": {}, "phase": {"sigma": None, "prior": None}, "leakage": {}}
        return {
            f"{name}_{kind}": options.model_copy(update={"type": kind, **shared, **changes})
            for kind, changes in own.items()
        }
