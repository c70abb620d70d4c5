"""`apply` against DP3 and plain matrix algebra, with the truth of simulations as the solutions."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from casacore.tables import makecoldesc, table
from click.testing import CliRunner

from kalcal_cli.cli.apply import command
from kalcal_cli.commands.apply import apply
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.scan import observe

SMALL = {"steps": 4, "stations": 7, "channels": 10}


def read(ms, column):
    with table(str(ms), ack=False) as main:
        return main.getcol(column)


def write(ms, **columns):
    with table(str(ms), readonly=False, ack=False) as main:
        for name, values in columns.items():
            if name not in main.colnames():
                main.addcols(makecoldesc(name, main.getcoldesc("DATA") | {"dataManagerGroup": name}))
            main.putcol(name, values)


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


def applycal(dp3, files, corrections, *more, ms=None):
    """DP3's correction, into the column THEIRS."""
    steps = [f"s{i}" for i in range(len(corrections))]
    dp3(
        f"msin={ms or files.ms}",
        "msout=.",
        "msout.datacolumn=THEIRS",
        "steps=[applycal]",
        f"applycal.parmdb={files.truth}",
        f"applycal.steps=[{','.join(steps)}]",
        *(f"applycal.{step}.correction={name}000" for step, name in zip(steps, corrections, strict=True)),
        *(f"applycal.{option}" for option in more),
    )
    return read(ms or files.ms, "THEIRS")


@pytest.fixture
def smooth(tmp_path):
    return simulate("lofar", tmp_path, scene="smooth", **SMALL)


@pytest.fixture
def calibrator(tmp_path):
    return simulate("lofar", tmp_path, scene="calibrator", noise=0, phase_offsets=True, **SMALL)


@pytest.fixture
def lba(tmp_path):
    return simulate("lofar", tmp_path, scene="lba", **SMALL)


def test_correction_equals_dp3(lba, dp3):
    names = ["clock", "polarization_delay", "tec", "phase", "amplitude", "bandpass_phase"]
    names += ["bandpass_amplitude", "faraday"]
    done = apply(lba.truth, lba.ms, soltabs=names)[str(lba.ms)]
    assert_close(read(lba.ms, "CORRECTED_DATA"), applycal(dp3, lba, names))
    assert done.flagged == 0 and done.weight_column == "CORRECTED_DATA_WEIGHT_SPECTRUM"


def test_correction_toward_a_direction_equals_dp3(smooth, dp3):
    result = CliRunner().invoke(command, [str(smooth.truth), str(smooth.ms), "--direction", "[P2]"])
    assert "Wrote CORRECTED_DATA" in result.stderr and "weights" not in result.stderr
    assert_close(read(smooth.ms, "CORRECTED_DATA"), applycal(dp3, smooth, ["clock", "tec"], "direction=[P2]"))


def test_without_a_direction_only_the_clock_is_corrected(smooth, caplog):
    apply(smooth.truth, smooth.ms)
    assert "direction-independent" in caplog.text and "tec000" in caplog.text
    with h5py.File(smooth.truth) as file:
        clock, freq = file["sol000/clock000/val"][:], file["sol000/frequency"][:]
    ant1, ant2 = np.triu_indices(7, 1)
    turn = np.exp(-2j * np.pi * np.outer(clock[:, ant1] - clock[:, ant2], freq))
    assert_close(read(smooth.ms, "CORRECTED_DATA"), read(smooth.ms, "DATA") * turn[..., None])


def test_weights_follow_the_noise(tmp_path):
    files = simulate("lofar", tmp_path, scene="lba", stations=7, channels=10, steps=60)
    with h5py.File(files.truth, "r+") as file:
        file["sol000/amplitude000/val"][..., 1] *= 3
    apply(files.truth, files.ms, subtract=True, correct=True, column="A")
    rng = np.random.default_rng(0)
    write(files.ms, DATA=rng.normal(size=(60 * 21, 10, 4)) + 1j * rng.normal(size=(60 * 21, 10, 4)))
    apply(files.truth, files.ms, column="B")
    chi2 = np.abs(read(files.ms, "B")) ** 2 * read(files.ms, "B_WEIGHT_SPECTRUM") / 2
    np.testing.assert_allclose(chi2.mean(axis=(0, 1)), 1, atol=0.03)
    np.testing.assert_array_equal(read(files.ms, "A_WEIGHT_SPECTRUM"), read(files.ms, "B_WEIGHT_SPECTRUM"))
    assert (read(files.ms, "WEIGHT_SPECTRUM") == 1).all()


@pytest.mark.parametrize(
    ("telescope", "scene", "noise"),
    [("lofar", "turbulent", 2), ("lofar", "lba", 2), ("wsrt", None, 0.2), ("meerkat", None, 0.2)],
)
def test_subtraction_leaves_the_noise(tmp_path, telescope, scene, noise):
    files = simulate(
        telescope, tmp_path, scene=scene, steps=8, stations=12, channels=24, subbands=2, smearing=True
    )
    apply(files.truth, files.subbands, subtract=True)
    residuals = np.array([read(ms, "CORRECTED_DATA") for ms in files.subbands])
    assert np.std(residuals.view(np.float32)) == pytest.approx(noise, rel=0.01)


def test_a_kept_direction_comes_out_as_its_source(tmp_path):
    files = simulate("wsrt", tmp_path, noise=0, grid=3, **SMALL)
    apply(files.truth, files.ms, subtract=True, keep=["P5"], direction="P5")
    freq = np.linspace(1290.55e6, 1309.45e6, 10)
    apparent = 10 / 9 * np.cos(65e-9 * freq * np.radians(0.45)) ** 6  # the nominal beam stays in
    np.testing.assert_allclose(np.abs(read(files.ms, "CORRECTED_DATA")[..., 0]) / apparent, 1, atol=1e-4)
    with pytest.raises(InputError, match="every term depends on the direction"):
        apply(files.truth, files.ms, column="OTHER")


def test_model_columns_are_subtracted(calibrator):
    write(calibrator.ms, SKY=np.broadcast_to([15, 0, 0, 15], (4 * 21, 10, 4)).astype(complex))
    with h5py.File(calibrator.truth, "r+") as file:
        file["sol000"].attrs["config"] = "sky: {column: SKY}\nprocess: {clock: {}}"
        del file["sol000/sky_model"]
    apply(calibrator.truth, calibrator.ms, subtract=True, correct=True)
    assert_close(read(calibrator.ms, "CORRECTED_DATA"), np.array([5, 0, 0, 5]))


def test_reversed_baselines_and_unsolved_stations(calibrator):
    ms = calibrator.ms
    ant1, ant2, data = (read(ms, name) for name in ("ANTENNA1", "ANTENNA2", "DATA"))
    ant1[::3], ant2[::3] = ant2[::3].copy(), ant1[::3].copy()
    data[::3] = data[::3].conj()
    write(ms, ANTENNA1=ant1, ANTENNA2=ant2, DATA=data)
    with h5py.File(calibrator.truth, "r+") as file:
        file["sol000/clock000/weight"][1, 3] = 0
    apply(calibrator.truth, ms)
    lost = ((ant1 == 3) | (ant2 == 3)) & (np.arange(len(ant1)) // 21 == 1)
    corrected = read(ms, "CORRECTED_DATA")
    np.testing.assert_array_equal(read(ms, "FLAG"), np.broadcast_to(lost[:, None, None], data.shape))
    np.testing.assert_array_equal(corrected[lost], data[lost])
    assert_close(corrected[~lost], np.array([20, 0, 0, 20]))


def test_transfer_interpolates_and_warns(calibrator, tmp_path, dp3, caplog):
    other = shutil.copytree(calibrator.ms, tmp_path / "other.ms")
    write(other, TIME=read(other, "TIME") + 2, TIME_CENTROID=read(other, "TIME") + 2)
    apply(calibrator.truth, other, interpolation="nearest")
    assert_close(
        read(other, "CORRECTED_DATA"), applycal(dp3, calibrator, ["clock", "tec", "phase"], ms=other)
    )
    # A third of the way to the next step, the correction has moved by a third of that step's phase.
    apply(calibrator.truth, other, overwrite=True)
    data, corrected = (read(other, name)[..., 0].reshape(4, -1) for name in ("DATA", "CORRECTED_DATA"))
    np.testing.assert_allclose(np.angle(corrected[:3]), np.angle(data[:3] / data[1:]) / 3, atol=1e-5)
    assert "extrapolation" not in caplog.text
    write(other, TIME=read(other, "TIME") + 60)
    apply(calibrator.truth, other, overwrite=True)
    assert "62 s beyond" in caplog.text


@pytest.mark.parametrize(
    ("name", "selection"),
    [
        ("sza_3c273", {"field": "3C273", "spw": "0~15"}),
        ("lofar_3c295", {}),
        ("wsrt_3c343", {}),
        ("ovro_lwa", {}),
    ],
)
def test_real_data_are_corrected_row_by_row(real_ms, tmp_path, name, selection):
    ms = real_ms(name)
    observation, (scan,) = observe([ms], **selection)
    antennas = observation.all_antennas
    clock = np.random.default_rng(0).normal(0, 1e-8, len(antennas.names))
    attrs = {"config": f"data: {selection}"}
    with SolutionWriter(tmp_path / "clock.h5", antennas, [], [], attrs) as writer:
        writer.add_soltab("clock000", "clock", {"time": observation.times[:1], "ant": antennas.names}, "s")
        writer.write("clock000", 0, [clock], 0)
    apply(tmp_path / "clock.h5", ms, column="OURS")
    setup = scan.windows[-1].setup
    field = read(ms / "FIELD", "NAME").index(observation.field) if selection else 0
    rows = (read(ms, "DATA_DESC_ID") == setup.id) & (read(ms, "FIELD_ID") == field)
    delay = clock[read(ms, "ANTENNA1")[rows]] - clock[read(ms, "ANTENNA2")[rows]]
    turn = np.exp(-2j * np.pi * np.outer(delay, setup.freq))
    assert_close(read(ms, "OURS")[rows], read(ms, "DATA")[rows] * turn[..., None])


def test_refusals_change_nothing(smooth, tmp_path):
    dishes = simulate("wsrt", tmp_path, **SMALL)
    cases = [
        (smooth.ms, {"column": "DATA"}, "is the input"),
        (smooth.ms, {"direction": "P9"}, "no direction 'P9'.*P8"),
        (smooth.ms, {"soltabs": ["clok"]}, "no soltab 'clok'.*clock000"),
        (smooth.ms, {"keep": ["P1"]}, "--subtract"),
        ([smooth.ms, dishes.ms], {}, "none of its antennas"),
        ([smooth.ms, tmp_path / "absent.ms"], {}, "absent.ms"),
    ]
    for ms, options, cause in cases:
        with pytest.raises(InputError, match=cause):
            apply(smooth.truth, ms, **options)
    with table(str(smooth.ms), ack=False) as main:
        assert "CORRECTED_DATA" not in main.colnames()


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_finds_the_corrected_calibrator(tmp_path):
    from astropy.io import fits

    files = simulate("lofar", tmp_path, scene="calibrator", steps=5, stations=20, channels=10)
    apply(files.truth, files.ms)
    options = ["-j", "1", "-size", "128", "128", "-scale", "3asec", "-weight", "natural", "-name", "image"]
    env = {"OPENBLAS_NUM_THREADS": "1", "HOME": str(tmp_path)}
    subprocess.run([shutil.which("wsclean"), *options, files.ms], cwd=tmp_path, env=env, check=True)
    image = fits.getdata(tmp_path / "image-dirty.fits").squeeze()
    assert np.unravel_index(image.argmax(), image.shape) == (64, 64)
    assert image.max() == pytest.approx(20, rel=0.01)
