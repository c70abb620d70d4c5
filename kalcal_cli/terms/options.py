"""The options that terms take."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator, model_validator

from kalcal_cli.options.base import AnyCase, File, Listed, Names, Section
from kalcal_cli.options.units import Seconds, parse_quantity


def _in_term_unit(value: Any, info: ValidationInfo) -> float | None:
    if value is None:
        return None
    return parse_quantity(value, (info.context or {})["unit"], positive=info.field_name != "value")


class Prior(Section):
    """A Tikhonov prior: a pull towards an expected value, at every step."""

    value: float = Field(0.0, description="The expected value.")
    sigma: float = Field(description="Its uncertainty.")
    gamma: float = Field(1.0, gt=0, le=1e9, description="The strength of the pull: sigma is divided by it.")
    slope: float = Field(
        0.0, ge=-20, le=20, description="Legendre screen: expected power goes as wavenumber to this power."
    )

    _units = field_validator("value", "sigma", mode="before")(_in_term_unit)


class Start(Section):
    """Starting values from an H5parm. A bare path stands for `file`."""

    file: File = Field(description="The H5parm, kalcal's or another tool's.")
    soltab: str | None = Field(None, description="Default: `<name>000`, or the only one of the right type.")

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, given: Any) -> Any:
        return {"file": str(given)} if isinstance(given, str | Path) else given


class BaseOptions(Section):
    """What every term takes."""

    type: str = Field(description="The kind of term. Default: its name.")
    sigma: float | None = Field(None, description="How far from its starting value the term may be.")
    start: Start | None = Field(None, description="Starting values from an H5parm. Default: zero.")

    _sigma = field_validator("sigma", mode="before")(_in_term_unit)


class TermOptions(BaseOptions):
    """What every term in the filter's state takes."""

    constant: bool | None = Field(
        None, description="One value for the whole observation. Default: only the sky terms and leakage are."
    )
    process_noise: float | None = Field(
        None, description="The rms departure from its extrapolation after a minute. Default: learned."
    )
    order: int | None = Field(
        None, ge=0, le=2, description="Derivatives to extrapolate with. Default: 1; 0 for gains and the sky."
    )
    memory: Seconds = Field(300.0, description="`polynomial` evolution: the time scale of the fit.")
    prior: Prior | None = Field(None, description="A Tikhonov prior.")

    _noise = field_validator("process_noise", mode="before")(_in_term_unit)


class StationOptions(TermOptions):
    """What terms with a value for each station take."""

    per: Annotated[tuple[Annotated[Literal["window", "polarization", "direction"], AnyCase], ...], Listed] = (
        Field((), description="Axes along which each station has separate values.")
    )
    jumps: bool = Field(
        False,
        description="A `constant` phase or delay starts anew where the data show a jump, and after a pause "
        "of 6 hours.",
    )
    tie: Annotated[tuple[Names, ...], Listed] = Field(
        (), description="Groups of stations that share a value. Each is a pattern (`CS*`) or a list of them."
    )
    directions: Names | None = Field(
        None,
        description="Peeling: the term acts only toward these patches or sources, with a value for each. "
        "A source that is named becomes a direction, with its neighbours.",
    )

    @model_validator(mode="before")
    @classmethod
    def _peeled_apart(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and given.get("directions")):
            return given
        per = given.get("per") or []
        per = list(per) if isinstance(per, list | tuple) else [per]
        return given | {"per": per + ["direction"] * ("direction" not in map(str.lower, map(str, per)))}


class SourceOptions(TermOptions):
    """What the sky terms take."""

    sources: Names = Field(("*",), description="Names or patterns of the sources to solve for.")
    islands: bool | None = Field(
        None, description="Whether neighbours share one value. Default: only if over 400 sources are chosen."
    )
