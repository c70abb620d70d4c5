"""The options, each declared once with its unit, default and help."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from kalcal_cli.options.base import AnyCase, File, Names, Section, shown
from kalcal_cli.options.units import Metres, Radians, Seconds, format_quantity, parse_quantity


def _noise(given: Any) -> Any:
    word = str(given).strip().lower()
    if word in ("auto", "weights"):
        return word
    try:
        return parse_quantity(given, "Jy")
    except ValueError as error:
        raise ValueError(f"{error}, or `auto`, or `weights`") from error


def _flux(*words: str) -> tuple[BeforeValidator, PlainSerializer]:
    """How a flux is read and written, where one of these words may stand for it."""

    def parsed(given: Any) -> Any:
        if (word := str(given).strip().lower()) in words:
            return word
        if word == "solve":
            raise ValueError("`solve` needs another field to set the flux scale; name both in `sky.fields`")
        try:
            return parse_quantity(given, "Jy")
        except ValueError as error:
            raise ValueError(", or ".join([str(error), *(f"`{word}`" for word in words)])) from error

    written = PlainSerializer(lambda flux: flux if isinstance(flux, str) else format_quantity(flux, "Jy"))
    return BeforeValidator(parsed), written


def _by_field(given: Any) -> Any:
    if not isinstance(given, dict | None):
        raise ValueError(
            f"expected fields with their skies, as in `3C286: {{flux: standard}}`, not {shown(given)}"
        )
    return given and {str(key): sky for key, sky in given.items()}


def _auto_or_bool(given: Any) -> Any:
    choices = {"auto": "auto", "true": True, "yes": True, "false": False, "no": False}
    if (word := str(given).strip().lower()) not in choices:
        raise ValueError(f"expected auto, true or false, not {shown(given)}")
    return choices[word]


def _label(given: Any) -> Any:
    return str(given) if isinstance(given, int | float) else given


def _field(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | str | None):
        raise ValueError(f"expected the name or the id of one field, not {shown(given)}")
    return given


def _windows(given: Any) -> Any:
    items = given if isinstance(given, list | tuple) else [given]
    if given is not None and not (items and all(type(item) in (int, str) for item in items)):
        raise ValueError(f"expected windows such as `0~15` or `[0, 3]`, not {shown(given)}")
    return given


def _expression(given: Any) -> Any:
    """A CASA selection. A list stands for its items joined by commas."""
    items = given if isinstance(given, list | tuple) else [given]
    if given is not None and not all(type(item) in (int, float, str) for item in items):
        raise ValueError(f"expected a selection in CASA's syntax, in quotes, not {shown(given)}")
    return None if given is None else ",".join(map(str, items)).strip() or None


def _duration(given: Any) -> float:
    seconds = parse_quantity(given, "s", positive=False)
    if seconds < 0:
        raise ValueError(f"{shown(given)} is negative; give a time such as `6 min`, or 0")
    return seconds


Noise = Annotated[
    float | Literal["auto", "weights"],
    BeforeValidator(_noise),
    PlainSerializer(lambda noise: noise if isinstance(noise, str) else format_quantity(noise, "Jy")),
]
Expression = Annotated[str | None, BeforeValidator(_expression)]
Representation = Literal["auto", "complex", "float", "real", "phase", "image", "image_real", "image_abs"]
FACTORED_REPRESENTATIONS = ("auto", "complex", "float")


class FieldSky(Section):
    """The sky of one calibrator in `sky.fields`. Give exactly one of `flux`, `model` and `column`."""

    flux: Annotated[float | Literal["standard", "solve"], *_flux("standard", "solve")] | None = Field(
        default=None,
        description="A point at the phase centre: `standard` for a flux calibrator's published spectrum, "
        "`solve` for an unknown flux and spectrum, or a flux such as `2 Jy`.",
    )
    model: File | None = Field(default=None, description="A sky model of this field.")
    column: str | None = Field(default=None, description="A model column of the MS.")
    polarization: Annotated[Literal["standard", "solve"], AnyCase] | None = Field(
        default=None,
        description="Beside `flux`: `standard` for the published polarization of 3C286 or 3C138, or `solve` "
        "for an unknown Q and U. Default: none.",
    )

    @model_validator(mode="after")
    def _one_source(self) -> "FieldSky":
        if (self.model is not None) + bool(self.column) + (self.flux is not None) != 1:
            raise ValueError(
                "give exactly one of `flux: standard`, `flux: solve`, `model: FILE` and `column`"
            )
        if self.polarization and self.flux is None:
            raise ValueError("`polarization` is for a point with a `flux`; a model holds its own")
        return self


Beams = Literal[
    "none", "lofar", "array_factor", "everybeam", "mwa", "meerkat", "wsrt", "fits", "gaussian", "airy"
]


class SkyConfig(Section):
    """The sky. Give one of `model`, `column`, `flux` and `fields`. A `model` and a `column` may add up."""

    model: File | None = Field(default=None, description="A makesourcedb, WSClean or Tigger sky model.")
    column: Names | None = Field(default=None, description="Model columns of the MS, one for each direction.")
    column_at: dict[str, tuple[str, str]] | None = Field(
        default=None,
        description="Where a column's sources lie, as in `MODEL_A: ['10:30:00', '+35.00.00']`. The screen is "
        "taken there. Default: the phase centre.",
    )
    flux: Annotated[float | Literal["standard"], *_flux("standard")] | None = Field(
        default=None,
        description="A point source of this flux at the phase centre. "
        "`standard` takes a flux calibrator's published spectrum.",
    )
    fields: Annotated[dict[str, FieldSky] | None, BeforeValidator(_by_field)] = Field(
        default=None,
        description="The calibrators of a whole observation, by name or id, each with its sky. "
        "The other fields are targets.",
    )
    patches: Names | None = Field(default=None, description="Use only these patches of the model.")
    directions: int = Field(
        default=25,
        ge=1,
        le=1000,
        description="Sources without a patch are grouped into at most so many directions.",
    )
    evaluate: Annotated[Literal["auto", "sources", "patches"], AnyCase] = Field(
        default="auto",
        description="How the sky is grouped into islands that share their gains: neighbouring `sources`, or "
        "whole `patches`. `auto` is `sources` where a beam or a Kolmogorov screen differs across a patch.",
    )
    smearing: bool = Field(default=False, description="Predict time and bandwidth smearing.")
    beam: Annotated[Beams, AnyCase] = Field(
        default="none",
        description="The station beam, taken where `evaluate` says. "
        "`lofar` is the same as `array_factor`, and `everybeam` and `mwa` add the dipoles' response.",
    )
    beam_files: File | None = Field(
        default=None, description="The FITS cubes of a measured beam, as in `beam_$(corr)_$(reim).fits`."
    )
    beam_l_axis: Literal["X", "~X", "L", "~L"] = Field(default="X", description="`~` mirrors the cubes in l.")
    beam_m_axis: Literal["Y", "~Y", "M", "~M"] = Field(default="Y", description="`~` mirrors the cubes in m.")
    beam_element: Literal["oskar_dipole_cos", "oskar_dipole"] | None = Field(
        default=None, description="SKA-Low: the dipoles' model in `everybeam`. Default: EveryBeam's own."
    )
    beam_band: Annotated[Literal["uhf", "l"], AnyCase] | None = Field(
        default=None, description="The receiver of `meerkat`. Default: the one that holds the channels."
    )
    feed_rotation: Annotated[bool | Literal["auto"], BeforeValidator(_auto_or_bool)] = Field(
        default="auto",
        description="Whether the data still hold the feeds' parallactic rotation. `auto` asks the data.",
    )
    beam_fwhm: Radians | None = Field(default=None, description="Dishes: the power FWHM at the band centre.")
    beam_from_ms: bool = Field(
        default=True,
        description="Whether a dish's beam is centred where the MS says it points, and `lofar` allows for a "
        "beam that was applied already.",
    )
    dish_diameter: Metres | None = Field(default=None, description="Dishes: replaces the MS's diameter.")

    @model_validator(mode="after")
    def _one_source(self) -> "SkyConfig":
        if bool(self.model or self.column) + (self.flux is not None) + bool(self.fields) != 1:
            raise ValueError(
                "give exactly one of `model: FILE`, `column: MODEL_DATA` and `flux: 1 Jy`, or else `fields`"
            )
        if self.fields and all(one.flux == "solve" for one in self.fields.values()):
            raise ValueError("every field has `flux: solve`, so nothing sets the flux scale; give one a flux")
        if self.fields and len(self.model_columns) > 1:
            raise ValueError("the fields name different model columns; put their models into one")
        if self.fields and (self.beam in ("everybeam", "mwa") or self.patches):
            raise ValueError("`beam: mwa`, `beam: everybeam` and `patches` need one field; leave them out")
        if (self.beam == "fits") != bool(self.beam_files):
            raise ValueError("`beam: fits` and `beam_files` go together; give both, or neither")
        if self.beam in ("meerkat", "fits") and (self.beam_fwhm or self.dish_diameter):
            raise ValueError(f"`beam: {self.beam}` has its own width; drop `beam_fwhm` and `dish_diameter`")
        if stray := set(self.column_at or ()) - set(self.column or ()):
            raise ValueError(f"`column_at` places {shown(min(stray))}, which `column` does not name")
        return self

    @property
    def model_columns(self) -> tuple[str, ...]:
        """Those of `column` or of the `fields`."""
        return self.column or tuple({one.column for one in (self.fields or {}).values() if one.column})


class DataConfig(Section):
    """Which data to read."""

    column: str = Field(default="DATA", description="The column to calibrate.")
    field: Annotated[int | str | None, BeforeValidator(_field)] = Field(
        default=None, description="Name or id. Needed if the MS has several."
    )
    spw: Annotated[int | str | tuple[int | str, ...] | None, BeforeValidator(_windows)] = Field(
        default=None,
        description="Windows and channels, CASA-style (`0~15`, `0:4~59`) or as a list. Default: all.",
    )
    uvrange: Expression = Field(
        default=None, description="Solve on these uv distances: `'>150m'`, `0.1~20km` or `'<50klambda'`."
    )
    antenna: Expression = Field(
        default=None, description="Solve on these baselines, CASA-style: `'!ea05'` or `'CS*&'`."
    )
    scan: Expression = Field(default=None, description="Solve on these scans: `1,4~7`.")
    timerange: Expression = Field(
        default=None, description="Solve on these times (UTC), CASA-style: `09:10:00~09:40:00`."
    )
    noise: Noise = Field(
        default="auto",
        description="`auto` (measured), `weights` (1 / variance), or per real component (`2 Jy`).",
    )
    flip_uvw: bool = Field(
        default=False, description="Negate UVW, for files with the opposite sign convention."
    )
    flag: bool = Field(
        default=False,
        description="Leave out interference, and dishes that are late for a calibrator's scan. "
        "`apply` then flags them, and looks for interference in every field.",
    )


class EvolutionConfig(Section):
    """How the state moves between steps."""

    operator: Annotated[Literal["stochastic", "polynomial", "kinematic"], AnyCase] = Field(
        default="kinematic", description="The evolution operator."
    )
    stochastic_for: Annotated[
        float, BeforeValidator(_duration), PlainSerializer(lambda number: format_quantity(number, "s"))
    ] = Field(default=360.0, description="`polynomial`: the identity operator runs this long first.")
    adaptive: Annotated[Literal["auto", "learned", "kappa", "none"], AnyCase] = Field(
        default="auto",
        description="Process noise: `learned` per station or mode, one factor `kappa`, or fixed. "
        "`auto` is `kappa` for `polynomial`, else `learned`.",
    )
    covariance: Annotated[Literal["auto", "dense", "blocks"], AnyCase] = Field(
        default="auto",
        description="`blocks` keeps one for each station, where no term links them. `auto` does so from 96 "
        "stations on.",
    )
    refresh_every: int = Field(
        default=64,
        ge=1,
        description="The most steps for which a large covariance is held. 1 is the plain filter.",
    )
    kappa_memory: Seconds = Field(default=60.0, description="The time scale over which kappa is averaged.")

    @model_validator(mode="after")
    def _can_learn(self) -> "EvolutionConfig":
        if self.operator == "polynomial" and self.adaptive == "learned":
            raise ValueError("`polynomial` cannot learn its noise; use `adaptive: kappa`, or `kinematic`")
        return self

    @property
    def adaptation(self) -> str:
        """`adaptive`, with `auto` resolved."""
        default = "kappa" if self.operator == "polynomial" else "learned"
        return default if self.adaptive == "auto" else self.adaptive


class SigmaPointConfig(Section):
    """The scaled sigma points of the `full` transform."""

    w0: float = Field(
        default=0.0, lt=1, ge=-1e6, description="The weight of the central point before scaling."
    )
    alpha: float | None = Field(
        default=None, ge=1e-3, le=1, description="Scales the spread. Default: the points lie 1.7 sigma out."
    )
    beta: float = Field(default=2.0, ge=1, le=1e6, description="Fourth-order knowledge; 2 suits a Gaussian.")


class OutputConfig(Section):
    """What the run writes."""

    covariance_every: int | None = Field(
        default=None,
        ge=1,
        description="Store the covariance at every k-th step. Default: what fits in 20 MB, or 30 kB a step.",
    )
    checkpoint_every: Seconds = Field(
        default=5.0, description="The least wall-clock time between checkpoints."
    )
    max_parameters: int = Field(
        default=4000,
        ge=1,
        description="A larger state is refused. The default does not bound a covariance that is held, or in "
        "blocks.",
    )


class Config(Section):
    """A whole config."""

    sky: SkyConfig = Field(description="The sky model.")
    data: DataConfig = Field(default_factory=DataConfig, description="The data selection.")
    reference: Annotated[str | None, BeforeValidator(_label)] = Field(
        default=None, description="The reference station. Default: a well-observed one near the centre."
    )
    process: dict[str, Any] = Field(min_length=1, description="The terms, as `name: {options}`.")
    evolution: EvolutionConfig = Field(default_factory=EvolutionConfig, description="The dynamics.")
    representation: Annotated[Representation, AnyCase] = Field(
        default="auto", description="The domain in which data and model are compared."
    )
    transform: Annotated[Literal["auto", "full", "factored"], AnyCase] = Field(
        default="auto", description="`auto` is `factored` for `auto`, `complex` and `float`, else `full`."
    )
    acquisition: bool = Field(default=True, description="Search for stations that are not locked.")
    smoother: bool = Field(default=True, description="Smooth the solutions in a backward pass.")
    sigma_points: SigmaPointConfig = Field(
        default_factory=SigmaPointConfig, description="The unscented transform."
    )
    output: OutputConfig = Field(default_factory=OutputConfig, description="The output.")

    @model_validator(mode="after")
    def _valid_transform(self) -> "Config":
        if self.transform == "factored" and self.representation not in FACTORED_REPRESENTATIONS:
            raise ValueError(f"the `{self.representation}` representation needs `transform: full`")
        return self

    @model_validator(mode="after")
    def _one_choice_of_field(self) -> "Config":
        if self.sky.fields and self.data.field is not None:
            raise ValueError("sky.fields chooses the fields, and so does data.field; leave one of them out")
        if self.sky.fields and (taken := [name for name in self.process if name.startswith("field_")]):
            raise ValueError(f"process.{taken[0]}: sky.fields keeps the names `field_...`; choose another")
        return self

    @property
    def takes_blocks(self) -> bool:
        """Whether the covariance may be in blocks."""
        return self.factored and self.representation == "auto" and self.evolution.operator != "polynomial"

    @property
    def factored(self) -> bool:
        """Whether the factored transform serves."""
        return self.transform != "full" and self.representation in FACTORED_REPRESENTATIONS
