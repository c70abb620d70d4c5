"""Reading, overriding and writing configs."""

import math
from pathlib import Path

import pytest

from kalcal_cli.config.load import dump_config, load_config
from kalcal_cli.errors import InputError
from kalcal_cli.options.units import parse_quantity

SKY = "sky: {flux: 1 Jy}\n"
PROCESS = "process: {clock: {}}\n"
LEAST = SKY + PROCESS
FULL = """\
sky:
  model: skies/field.skymodel
  patches: [3C196, 12]
  beam: Airy
  beam_fwhm: 1 deg
data:
  field: 3C273
  spw: [0~3, 5]
  noise: 200 mJy
reference: CS001HBA0
process:
  clock: {sigma: 0.05 us, tie: [CS*, [RS1*, RS2*]], start: old.h5}
  tec:
    screen: legendre
    height: 100 km
    process_noise: 3 mTECU
    prior: {value: -0.1 TECU, sigma: 0.3 TECU, gamma: 1e-2}
  offsets: {type: phase, constant: yes, per: window, sigma: 90 deg}
  amplitude: {sigma: 10 %}
  pointing:
  bandpass: {block: 4}
evolution: {operator: polynomial, stochastic_for: 6 min}
smoother: false
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "my.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, overrides)

    return load


def test_values_arrive_in_the_units_of_their_terms(load, tmp_path):
    config = load(FULL)
    clock, tec, offsets, amplitude, pointing, _ = config.process.values()
    assert config.sky.model == tmp_path / "skies" / "field.skymodel"
    assert (config.sky.patches, config.sky.beam) == (("3C196", "12"), "airy")
    assert config.sky.beam_fwhm == pytest.approx(math.radians(1))
    assert (config.data.spw, config.data.noise) == (("0~3", 5), pytest.approx(0.2))
    assert (clock.sigma, clock.start.file) == (pytest.approx(50), tmp_path / "old.h5")
    assert clock.tie == (("CS*",), ("RS1*", "RS2*"))
    assert (tec.height, tec.process_noise, tec.prior.value, tec.prior.gamma) == (1e5, 3e-3, -0.1, 0.01)
    assert (offsets.type, offsets.constant, offsets.per) == ("phase", True, ("window",))
    assert (offsets.sigma, amplitude.sigma, pointing.sigma) == (pytest.approx(math.pi / 2), 0.1, None)
    assert (config.evolution.stochastic_for, config.evolution.adaptation) == (360, "kappa")
    assert config.smoother is False


def test_defaults(load):
    config = load(LEAST + "data:\n")
    assert (config.data.column, config.data.noise, config.evolution.adaptation) == ("DATA", "auto", "learned")
    assert config.smoother and config.factored
    assert not load(LEAST + "representation: image_abs").factored


def test_a_dump_reads_back_from_any_folder(load, tmp_path):
    config = load(FULL)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "dump.yaml").write_text(dump_config(config))
    again = load_config(tmp_path / "elsewhere" / "dump.yaml")
    assert dump_config(again) == dump_config(config)
    assert list(again.process) == list(config.process)
    assert (again.sky.model, again.data) == (config.sky.model, config.data)
    assert again.process["tec"] == config.process["tec"]
    assert again.sky.beam_fwhm == pytest.approx(config.sky.beam_fwhm, rel=1e-11)


@pytest.mark.parametrize("name", ["ON", "no", "0137", "1:5", "2020-01-01", "1e3", "1.10", "1_000", "0x1F"])
def test_names_that_look_like_numbers_or_truth_stay_names(load, name):
    config = load(f"{LEAST}reference: {name}\ndata:\n  field: {name}\n")
    assert config.reference == config.data.field == name
    assert load(dump_config(config)) == config


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", " \t\n\n"),
        lambda text: text.replace("  ", "\t"),
        lambda text: text.replace(" ", "\N{NO-BREAK SPACE}"),
        lambda text: f"```yaml\n{text}```\n",
        lambda text: f"---\n{text}...\n",
    ],
)
def test_resaved_files_mean_the_same(load, resave):
    assert load(resave(FULL)) == load(FULL)


@pytest.mark.parametrize(
    ("text", "unit", "number"),
    [
        ("50ns", "ns", 50),
        ("2 \N{MICRO SIGN}s", "ns", 2000),
        ("1.5 Hours", "s", 5400),
        ("6 MIN", "s", 360),
        ("30 arcsec", "arcmin", 0.5),
        ("2\N{DEGREE SIGN}", "arcmin", 120),
        ("\N{MINUS SIGN}.5e1 mtecu", "TECU", -0.005),
        ("1 rad/m^2", "rad/m2", 1),
        (0, "ns", 0),
        (0.25, "", 0.25),
        ("3 K", "K", 3),
    ],
)
def test_quantities(text, unit, number):
    assert parse_quantity(text, unit, positive=False) == pytest.approx(number)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["not a config", "kalcal init"]),
        (PROCESS, ["sky: this key is required"]),
        (SKY + "process:", ["process: it is empty"]),
        (SKY + "process: {}", ["process: it is empty"]),
        (SKY + "process: [clock]", ["process: expected `key: value`"]),
        (PROCESS + "sky: {flux: 1 Jy, model: a}", ["sky: give exactly one"]),
        (PROCESS + "sky: {model: ''}", ["sky.model: expected the path"]),
        (PROCESS + "sky: {flux: 1}", ["sky.flux", "no unit", "Jy"]),
        (PROCESS + "sky: {flux: 1 MJy}", ["sky.flux", "`MJy` is no unit"]),
        (PROCESS + "sky: {flux: -1 Jy}", ["sky.flux", "positive"]),
        (PROCESS + "sky:\n  flux: 1,5 Jy", ["sky.flux", "expected a quantity", "2.5 Jy"]),
        (PROCESS + "sky: {flux: 1e999 Jy}", ["sky.flux", "out of range"]),
        (LEAST + "smother: true", ["unknown key `smother`", "did you mean `smoother`"]),
        (LEAST + "spw: 3", ["unknown key `spw`", "indent it under `data`"]),
        (LEAST + "smoother: maybe", ["smoother: expected true or false, not `maybe`"]),
        (LEAST + "representation: abs", ["representation", "image_abs", "not `abs`"]),
        (LEAST + "representation: image\ntransform: factored", ["needs `transform: full`"]),
        (LEAST + "evolution: {stochastic_for: -1 min}", ["evolution.stochastic_for", "negative"]),
        (LEAST + "data: {noise: measured}", ["data.noise", "`auto`"]),
        (LEAST + "data: {field: [a, b]}", ["data.field", "one field"]),
        (LEAST + "data: {spw: []}", ["data.spw", "0~15"]),
        (LEAST + "data:\n  spw: *:2~61", ["line 4", "quotes"]),
        (LEAST + "data: {column: A", ["line 3", "correct the YAML"]),
        (LEAST + "data:\n\tfield: 1\n  spw: 2", ["line 5", "tabs"]),
        (LEAST + SKY, ["line 3", "`sky` occurs twice"]),
        (LEAST + "reference: !!python/name:os.getcwd", ["line 3", "tag"]),
        (LEAST + 'reference: "\\UFFFFFFFF"', ["not valid YAML"]),
        (SKY + "process: {clok: {}}", ["process.clok", "did you mean `clock`"]),
        (SKY + "process: {a/b: {type: clock}}", ["`a/b` cannot name a soltab"]),
        (SKY + "process: {clock: 5 ns}", ["process.clock", "clock: {}"]),
        (SKY + "process: {clock: {sigma: 5 TECU}}", ["process.clock.sigma", "no unit of time", "ns"]),
        (SKY + "process: {clock: {sigma:5 ns}}", ["process.clock", "space after the colon"]),
        (SKY + "process: {clock: {order: 1.5}}", ["process.clock.order", "whole number"]),
        (SKY + "process: {clock: {per: [channel]}}", ["process.clock.per", "window"]),
        (SKY + "process: {clock: {prior: {}}}", ["process.clock.prior.sigma", "required"]),
        (SKY + "process: {tec: {screen: legendre, per: window}}", ["process.tec", "remove `per`"]),
    ],
)
def test_a_mistake_gets_one_line_with_file_key_and_remedy(load, text, words):
    with pytest.raises(InputError) as refusal:
        load(text)
    message = str(refusal.value)
    assert "\n" not in message
    for word in ["my.yaml", *words]:
        assert word in message


def test_wrong_paths(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml does not exist"):
        load_config(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="is a folder"):
        load_config(tmp_path)


def _chain(link):
    return "k0: &k0 [x]\n" + "".join(
        f"k{i + 1}: &k{i + 1} {link.replace('@', f'*k{i}')}\n" for i in range(40)
    )


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (_chain("[@, @, @, @, @, @, @, @]"), "20000 values"),
        (_chain("{<<: [@, @, @, @, @, @]}"), "20000 values"),
        (_chain("[[[[@]]]]"), "20 levels"),
        ("sky: &self [*self]", "20000 values"),
        ("sky: " + "[" * 5000, "20 levels"),
        ("#" * 300_000, "200000 characters"),
        ("#" * 2**21, "1 MiB"),
    ],
    ids=["aliases", "merges", "aliased depth", "cycle", "depth", "length", "size"],
)
def test_runaway_files_are_refused_with_the_limit(load, text, limit):
    with pytest.raises(InputError, match=f"limit of {limit}"):
        load(text)


def test_a_long_value_is_cut_short_in_the_message(load):
    with pytest.raises(InputError, match="expected a quantity") as refusal:
        load(PROCESS + f"sky: {{flux: {'1' * 100_000} a b}}")
    assert len(str(refusal.value)) < 400


def test_overrides(load):
    config = load(
        LEAST,
        "process.clock.sigma=20 ns",
        "process.tec.screen = kolmogorov",
        "data.spw=*:2~61",
        "data.field=2",
        "smoother=false",
        "sky.flux=",
        "sky.column=[A, B]",
    )
    assert (config.process["clock"].sigma, config.process["tec"].screen) == (20, "kolmogorov")
    assert (config.data.spw, config.data.field, config.smoother) == ("*:2~61", 2, False)
    assert (config.sky.flux, config.sky.column) == (None, ("A", "B"))


def test_an_override_leaves_aliases_and_the_callers_mapping_alone(load):
    config = load(SKY + "process: {clock: &same {order: 1}, tec: *same}", "process.tec.order=2")
    assert [term.order for term in config.process.values()] == [1, 2]
    given = {"sky": {"model": Path("a.sky")}, "process": {"clock": {}}}
    assert load_config(given, ["process.clock.order=0"]).sky.model == Path.cwd() / "a.sky"
    assert given["process"] == {"clock": {}}


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("smoother", "expected key.path=value"),
        ("data..spw=1", "expected key.path=value"),
        ("sky.flux.unit=Jy", "`flux` holds a value"),
        ("data.colum=A", "did you mean `column`"),
        ("data.spw=[1", "--set data.spw"),
    ],
)
def test_wrong_overrides(load, override, words):
    with pytest.raises(InputError, match=words):
        load(LEAST, override)
