"""Gain curves and opacity, against elevations from casacore's measures and against CASA's `gencal`."""

import shutil
import subprocess
from dataclasses import replace

import dishes
import ms_samples
import numpy as np
import pytest
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table
from manual import ROOT
from polarised import sky_angles

from kalcal_cli.api import InputError, apply, calibrate, export, export_casa, open_solutions, plot
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

# The gain calibrator and the first target set from 54 to 14 degrees. The second target stays high.
SOURCES = (
    replace(dishes.PRIMARY, intent="CALIBRATE_FLUX"),
    dishes.Source("gain", (2.6, 0.3), lambda ghz: 2.0 + 0 * ghz, "CALIBRATE_PHASE"),
    dishes.Source("low", (2.62, 0.32), lambda ghz: 1.0 + 0 * ghz, "OBSERVE_TARGET"),
    dishes.Source("high", (3.7, 0.4), lambda ghz: 1.0 + 0 * ghz, "OBSERVE_TARGET"),
)
SCANS = ((0, 3), *((1, 2), (2, 2), (3, 2), (2, 1), (3, 1)) * 4, (1, 2))
WINDOWS = (np.linspace(19e9, 19.1e9, 8), np.linspace(22e9, 22.1e9, 8))
P, Q = np.triu_indices(6, 1)
OPACITY = np.repeat([0.04, 0.12], 8)


def observe(path, monkeypatch, power, seed=1, windows=WINDOWS):
    """`power(degrees)` gives the (hand, ant, chan) power gains at an elevation."""
    monkeypatch.setattr(dishes, "SLEW", 950.0)
    site = ms_samples.layout().antennas.positions[0]
    field, scan = np.repeat([(one, k) for k, (one, _) in enumerate(SCANS)], [n for _, n in SCANS], 0).T

    def spoil(step, sky):
        time = ms_samples.START + dishes.INTERVAL * step + dishes.SLEW * scan[step]
        gain = power(np.degrees(sky_angles(site, time, SOURCES[field[step]].radec)[1])) * np.ones((2, 6, 16))
        return sky * np.sqrt(gain[:, P] * gain[:, Q])

    return dishes.observe(path, SOURCES, SCANS, windows, 0.01, stations=6, spoil=spoil, seed=seed)


def absorbed(degrees):
    return np.exp(-OPACITY / np.sin(np.radians(degrees)))


def errors(seen):
    """(time, window, hand) of the corrected amplitudes, as a share."""
    return np.abs(seen.corrected() / seen.sky[..., None]).reshape(-1, len(P), 2, 8, 2).mean(axis=(1, 3)) - 1


def doubts(summary):
    return [warning for warning in summary["warnings"] if "opacity" in warning or "gain curve" in warning]


def three_commands(seen, **terms):
    config, output = parse_yaml(suggest_config([seen.path]), "init"), seen.path.with_suffix(".h5")
    config["process"] = {name: one for name, one in (config["process"] | terms).items() if one is not None}
    summary = calibrate(config, seen.path, output, threads=1, overwrite=True)
    apply(output, seen.path, overwrite=True)
    return summary, output


def test_init_solves_the_opacity_of_each_window(tmp_path, monkeypatch):
    seen = observe(tmp_path / "a.ms", monkeypatch, absorbed)
    summary, output = three_commands(seen)
    assert np.abs(errors(seen)).max() < 0.01 and not doubts(summary)
    with open_solutions(output) as file:
        zenith = file.soltabs["opacity_zenith000"]
        assert zenith.val[0] == pytest.approx([0.04, 0.12], abs=0.002)
    plot(output, tmp_path / "plots")
    summary = three_commands(seen, opacity=None)[0]
    assert np.abs(errors(seen)).max() > 0.1 and "another elevation" in doubts(summary)[0]


def test_a_drift_that_all_dishes_share_stays_within_the_opacitys_sigma(tmp_path, monkeypatch):
    def power(degrees):
        """A drift of 2% that follows the elevation, but not as the air does."""
        return np.exp(-0.1 / np.sin(np.radians(degrees)) + 0.02 * np.sin(degrees / 15))

    seen = observe(tmp_path / "a.ms", monkeypatch, power, windows=(np.linspace(22e9, 22.2e9, 16),))
    summary, output = three_commands(seen)
    with open_solutions(output) as file:
        zenith, gain = file.soltabs["opacity_zenith000"], summary["fields"][1]
        assert abs(zenith.val[0] - 0.1) < 3 * zenith.sigma[0] < 0.08
    assert abs(gain["flux_jy"] - 2) < 3 * gain["flux_sigma_jy"] < 0.15


def test_a_given_opacity_is_taken(tmp_path, monkeypatch):
    seen = observe(tmp_path / "a.ms", monkeypatch, absorbed)
    summary = three_commands(seen, opacity={"zenith": {"19.05 GHz": 0.04, "22.05 GHz": 0.12}})[0]
    assert np.abs(errors(seen)).max() < 0.01 and not doubts(summary)


def write_gain_curves(path, rows):
    """Rows of antenna, window, type, (coefficient, hand) gains and (hand,) sensitivities."""
    scalars = {"ANTENNA_ID": 0, "FEED_ID": 0, "SPECTRAL_WINDOW_ID": 0, "NUM_POLY": 0, "TIME": 0.0}
    columns = [makescacoldesc(*one) for one in (scalars | {"INTERVAL": 0.0, "TYPE": ""}).items()]
    columns += [makearrcoldesc(name, 0.0, valuetype="float") for name in ("GAIN", "SENSITIVITY")]
    names = "ANTENNA_ID", "SPECTRAL_WINDOW_ID", "TYPE", "GAIN", "SENSITIVITY"
    with table(f"{path}/GAIN_CURVE", maketabdesc(columns), len(rows), ack=False) as curves:
        for row, values in enumerate(rows):
            cells = dict(zip(names, values, strict=True))
            for name, value in (cells | {"NUM_POLY": len(values[3]), "TIME": ms_samples.START}).items():
                curves.putcell(name, row, value)
            curves.putcell("INTERVAL", row, 1e5)
    with ms_samples.writable(path) as main:
        main.putkeyword("GAIN_CURVE", f"Table: {path}/GAIN_CURVE")


def gain_curves():
    """All four types, with other curves for each dish, window and hand. Also gives their power gains."""
    rng, rows = np.random.default_rng(3), []
    kinds = ("POWER(EL)", "POWER(ZA)", "VOLTAGE(EL)", "VOLTAGE(ZA)", "POWER(EL)", "POWER(ZA)")
    for antenna, window in np.ndindex(6, 2):
        gain = np.array([[0.7], [0.012], [-1.2e-4]]) * rng.uniform(0.9, 1.1, (3, 2))
        rows.append((antenna, window, kinds[antenna], gain, rng.uniform(0.1, 0.15, 2)))

    def power(degrees):
        gains = np.zeros((2, 6, 2))
        for antenna, window, kind, gain, sensitivity in rows:
            angle = 90 - degrees if "ZA" in kind else degrees
            curve = gain[0] + gain[1] * angle + gain[2] * angle**2
            gains[:, antenna, window] = sensitivity * (curve**2 if "VOLTAGE" in kind else curve)
        return 8 * gains.repeat(8, axis=2)

    return rows, power


def test_gain_curves_reach_the_targets_and_the_export(tmp_path, monkeypatch):
    rows, power = gain_curves()
    seen = observe(tmp_path / "a.ms", monkeypatch, lambda degrees: power(degrees) * absorbed(degrees))
    write_gain_curves(seen.path, rows)
    summary, output = three_commands(seen)
    assert np.abs(errors(seen)).max() < 0.01 and not doubts(summary)
    wanted = seen.corrected()
    export(output, tmp_path / "gains.h5", time_step=dishes.INTERVAL)
    apply(tmp_path / "gains.h5", seen.path, field="high", overwrite=True)
    np.testing.assert_allclose(seen.corrected()[seen.field == 3], wanted[seen.field == 3], 3e-3)
    three_commands(seen, gain_curve=None)
    assert np.abs(errors(seen)).max() > 0.05


def test_casa_makes_the_same_of_curves_and_opacity(tmp_path, monkeypatch):
    casa = ROOT / "scripts/casa.sh"
    if subprocess.run([casa, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    rows, power = gain_curves()
    seen = observe(tmp_path / "a.ms", monkeypatch, lambda degrees: power(degrees) * absorbed(degrees))
    write_gain_curves(seen.path, rows)
    with ms_samples.writable(
        seen.path / "OBSERVATION"
    ) as observation:  # or gencal takes the VLA's own curves
        observation.putcell("TELESCOPE_NAME", 0, "WSRT")
    own, exported = (replace(seen, path=shutil.copytree(seen.path, tmp_path / n)) for n in ("b.ms", "c.ms"))
    output = three_commands(seen, opacity={"zenith": {"19.05 GHz": 0.04, "22.05 GHz": 0.12}})[1]
    script = f"""from casatasks import applycal, gencal
gencal("b.ms", "curves", caltype="gc")
gencal("b.ms", "air", caltype="opac", spw="0,1", parameter=[0.04, 0.12])
applycal("b.ms", gaintable=["curves", "air"])
applycal(**{export_casa(output, exported.path, tmp_path / "tables")})"""
    done = subprocess.run([casa, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(exported.corrected(), seen.corrected(), 1e-4)
    apply(output, seen.path, soltabs=["gain_curve", "opacity"], column="PRIOR")
    ratio = np.abs(own.corrected() / seen.corrected("PRIOR") - 1)
    # CASA 6.7 squares only the first hand's voltage curve, and flags the second.
    assert (
        np.isfinite(ratio[..., 0]).all()
        and np.isfinite(ratio[:, ~np.isin(P, (2, 3)) & ~np.isin(Q, (2, 3))]).all()
    )
    print("against gencal", np.nanmedian(ratio), np.nanmax(ratio))
    # CASA counts elevations from the geocentric zenith, which is 0.18 degrees off here.
    assert np.nanmedian(ratio) < 1e-3 and np.nanmax(ratio) < 5e-3


def test_unusable_curves_are_named_and_bad_options_refused(tmp_path, monkeypatch):
    seen, rows = observe(tmp_path / "a.ms", monkeypatch, absorbed), gain_curves()[0]
    with pytest.raises(InputError, match="no usable row in a GAIN_CURVE"):
        three_commands(seen, gain_curve={})
    with pytest.raises(InputError, match="from 0 to 3 nepers"):
        three_commands(seen, opacity={"zenith": 12})
    with pytest.raises(InputError, match=r"needs sky\.fields"):
        config = {"sky": {"flux": "2 Jy"}, "data": {"field": "gain"}, "process": {"opacity": {}}}
        calibrate(config, seen.path, tmp_path / "b.h5")
    rows[2], rows[4] = (1, 0, "SPLINE", *rows[2][3:]), (*rows[4][:4], -rows[4][4])
    write_gain_curves(seen.path, rows[:-1])
    assert "no usable gain curve for S1, S2, S5 in" in doubts(three_commands(seen)[0])[0]
