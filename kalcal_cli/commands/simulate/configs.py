"""The configs that come with a simulation. They name the effects, and hold nothing of their true values."""

import json

from kalcal_cli.commands.simulate.ionosphere import DEGREE, HEIGHT
from kalcal_cli.commands.simulate.scenes import Scene

PER_HAND = ["constant: true", "per: [polarization]"]
PAPER_TERMS = {
    "clock": ["sigma: 10 ns", "order: 1", "memory: 5 min"],
    "tec": ["sigma: 0.1 TECU", "order: 2", "memory: 1 min"],
    "pointing": ["sigma: 3 arcmin", "order: 2", "memory: 5 min"],
}
PAPER_FILTER = """\
evolution:
  operator: polynomial
  stochastic_for: 6 min
representation: {representation}
transform: full
smoother: false
acquisition: false
"""


def best_config(scene: Scene, sky_model: str) -> str:
    """YAML with kalcal's own settings, which are its defaults."""
    return "# The terms to solve for. All else is left to kalcal.\n" + _model(scene, sky_model, _terms(scene))


def paper_config(scene: Scene, sky_model: str) -> str:
    """YAML with the filter of Tasse (2014)."""
    terms = {name: options + PAPER_TERMS.get(name, []) for name, options in _terms(scene).items()}
    settings = PAPER_FILTER.format(representation="image_abs" if scene.screen else "complex")
    return "# The filter as Tasse (2014) ran it.\n" + _model(scene, sky_model, terms) + settings


def _terms(scene: Scene) -> dict[str, list[str]]:
    terms: dict[str, list[str]] = {}
    if scene.is_target:
        terms |= {"clock": [], "tec": ["screen: kolmogorov"], "phase": ["constant: true"]}
        terms |= {"amplitude": [], "beam_amplitude": [], "flux": ["sigma: 10 %"]}
    elif scene.screen is not None:
        degree = [f"degree: {DEGREE}"] if scene.screen == "legendre" else []
        screen = [f"screen: {scene.screen}", *degree, f"height: {HEIGHT / 1e3:g} km"]
        terms |= {"clock": [], "tec": screen if scene.grid != 1 or degree else []}
    if scene.low_band:
        terms |= {
            "tec3": [],
            "faraday": [],
            "phase": PER_HAND,
            "polarization_delay": ["type: clock", *PER_HAND],
            "amplitude": PER_HAND,
            "bandpass": [],
        }
    elif scene.has_phase:
        terms["phase"] = ["constant: true"]
    if scene.has_pointing:
        terms["pointing"] = []
    if scene.sky_errors:
        terms |= {name: ["sources: [source0]"] for name in ("position", "flux", "spectral_index")}
    return terms


def _model(scene: Scene, sky_model: str, terms: dict[str, list[str]]) -> str:
    plain = sky_model.replace(".", "").replace("-", "").replace("_", "").isalnum()
    lines = ["sky:", f"  model: {sky_model if plain else json.dumps(sky_model, ensure_ascii=False)}"]
    if scene.beam != "none":
        lines.append(f"  beam: {scene.beam}")
    if scene.smearing:
        lines.append("  smearing: true")
    lines += ["process:", *(f"  {name}: {{{', '.join(options)}}}" for name, options in terms.items())]
    return "\n".join(lines) + "\n"
