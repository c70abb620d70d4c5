"""Survey catalogues as astropy writes them, and hyperdrive's lists."""

import json

import numpy as np
import pytest
import yaml
from astropy.table import Table
from ms_samples import layout

from kalcal_cli.api import InputError
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.sky.spectra import stokes_i

RA, DEC, ARCSEC = [150.25, 151.0], [52.5, 53.0], np.pi / 648000
# In each, the first source is 2 Jy and 40 x 30 arcsec at 20 degrees, and the second is a point of 0.5 Jy.
SURVEYS = {
    "TGSS": (
        147.5e6,
        {
            "Source_name": ["TGSSADR J1", "TGSSADR J2"],
            "RA": RA,
            "DEC": DEC,
            "Total_flux": [2e3, 500],
            "Maj": [np.hypot(40, 25), 25.5],
            "Min": [np.hypot(30, 25), 24],
            "PA": [20, 0],
        },
    ),
    "LoTSS": (
        144e6,
        {
            "Source_Name": ["ILTJ1", "ILTJ2"],
            "RA": RA,
            "DEC": DEC,
            "Total_flux": [2e3, 500],
            "DC_Maj": [40, 0],
            "DC_Min": [30, 0],
            "DC_PA": [20, 0],
            "Maj": [41, 6],
        },
    ),
    "NVSS": (
        1.4e9,
        {
            "NVSS": ["a", "b"],
            "RAJ2000": ["10 01 00.00", "10 04 00.00"],
            "DEJ2000": ["+52 30 00.0", "+53 00 00.0"],
            "S1.4": [2e3, 500],
            "l_MajAxis": ["", "<"],
            "MajAxis": [40, 19],
            "l_MinAxis": ["", "<"],
            "MinAxis": [30, 17],
            "PA": [20, np.nan],
        },
    ),
    "GLEAM": (
        200e6,
        {
            "Name": ["a", "b"],
            "RAJ2000": RA,
            "DEJ2000": DEC,
            "int_flux_wide": [2, 0.5],
            "a_wide": [50, 30],
            "b_wide": [np.hypot(30, 20), 20],
            "pa_wide": [20, 20],
            "psf_a_wide": [30, 30],
            "psf_b_wide": [20, 20],
            "psf_pa_wide": [20, 20],
            "alpha": [-0.73, np.nan],
        },
    ),
    "LoBES": (
        200e6,
        {
            "NAME": ["a", "b"],
            "RA": RA,
            "DEC": DEC,
            "MOD_TYPE": ["pl", "nan"],
            "NORM_COMP_PL": [2, 0],
            "ALPHA_PL": [-0.73, 0],
            "INT_FLX100": [0, 0.5 * 2**0.73],
            "INT_FLX200": [0, 0.5],
            "MAJOR_DC": [40 / 3600, 0],
            "MINOR_DC": [30 / 3600, 0],
            "PA_DC": [20, 0],
        },
    ),
}
FORMATS = {"fits": "fits", "csv": "ascii.csv", "vot": "votable", "tsv": "ascii.tab"}


def assert_both_sources(sky, freq):
    np.testing.assert_allclose(np.degrees(sky.radec), np.column_stack([RA, DEC]), atol=1e-9)
    np.testing.assert_allclose(stokes_i(sky, np.array([freq, 2 * freq])), np.outer([2, 0.5], [1, 2**-0.73]))
    np.testing.assert_allclose(
        sky.shape / [ARCSEC, ARCSEC, np.pi / 180], [[40, 30, 20], [0, 0, 0]], atol=1e-6
    )
    assert sky.gaussian.tolist() == [True, False]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("survey", SURVEYS)
def test_each_survey_in_each_format(tmp_path, survey, suffix):
    freq, columns = SURVEYS[survey]
    Table(columns).write(tmp_path / "sky", format=FORMATS[suffix])
    assert_both_sources(read_sky(tmp_path / "sky"), freq)


def test_a_files_own_units_count(tmp_path):
    table = Table(SURVEYS["LoTSS"][1])
    table["Total_flux"], table["DC_Maj"] = table["Total_flux"] / 1e3, table["DC_Maj"] / 60
    table["Total_flux"].unit, table["DC_Maj"].unit = "Jy", "arcmin"
    table.write(tmp_path / "sky.fits")
    assert_both_sources(read_sky(tmp_path / "sky.fits"), 144e6)


def test_pybdsf_text_and_a_spreadsheets_copy(tmp_path):
    head = '# Reference frequency of the detection ("ch0") image: 1.50000e+08 Hz\n\n'
    text = "# Source_id, Isl_id, RA, DEC, Total_flux, DC_Maj, DC_Min, DC_PA\n"
    text += f"0, 0, 150.25, 52.5, 2.0, {40 / 3600}, {30 / 3600}, 20\n1, 1, 151.0, 53.0, 0.5, 0, 0, 0\n"
    for form in (text, text.replace(",", " "), text.replace(",", ";").replace(".", ",")):
        (tmp_path / "sky.csv").write_text(head + form)
        assert_both_sources(read_sky(tmp_path / "sky.csv"), 150e6)


@pytest.mark.parametrize("dump", [yaml.safe_dump, json.dumps])
def test_hyperdrive(tmp_path, dump, caplog):
    def component(k, kind, flux):
        return {"ra": RA[k], "dec": DEC[k], "comp_type": kind, "flux_type": flux}

    law = {"curved_power_law": {"si": -0.73, "q": 0, "fd": {"freq": 150e6, "i": 2}}}
    listed = {"list": [{"freq": 150e6 * x, "i": 0.5 * x**-0.73} for x in (0.5, 1.5)]}
    sources = {
        "a": [
            component(0, {"gaussian": {"maj": 40, "min": 30, "pa": 20}}, law),
            component(1, "point", listed),
        ],
        "b": [component(0, {"shapelet": {}}, law)],
    }
    (tmp_path / "sky").write_text(dump(sources))
    assert_both_sources(read_sky(tmp_path / "sky"), 150e6)
    assert "shapelets" in caplog.text
    law["curved_power_law"]["q"] = 0.2
    (tmp_path / "sky").write_text(dump(sources))
    flux = stokes_i(read_sky(tmp_path / "sky"), np.array([300e6]))[0, 0]
    assert flux == pytest.approx(2 * 2**-0.73 * np.exp(0.2 * np.log(2) ** 2))


def test_a_catalogue_is_cut_to_the_field(tmp_path):
    observation = layout([np.array([150e6])], 2, range(3), phase_centre=tuple(np.radians([150, 50])))
    observation.antennas.diameters[:] = 30.0  # a beam of 3.8 degrees
    offsets, flux = [0.5, 3.0, 6.0, 7.0, 40.0], [1.0, 0.1, 1.0, 100.0, 1e3]
    columns = {
        "NVSS": list("abcde"),
        "RAJ2000": [150.0] * 5,
        "DEJ2000": np.subtract(50, offsets),
        "S1.4": flux,
    }
    Table(columns).write(tmp_path / "sky.fits")
    assert read_sky(tmp_path / "sky.fits", observation).names == ("a", "b", "d")
    Table(columns)[4:].write(tmp_path / "far.fits")
    with pytest.raises(InputError, match=r"40\.0 degrees from"):
        read_sky(tmp_path / "far.fits", observation)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("skymodel fileformat 1.1\nsource {\n", "unknown format.*hyperdrive.*TGSS"),
        ("RA,DEC,Total_flux\n1,2,3\n", "nothing tells whose"),
        ("NVSS,RAJ2000,DEJ2000,S1.4\na,1,2,3\nb,1,2,x\n", "line 3: column S1.4, 'x'"),
        ("NVSS,RAJ2000,DEJ2000,S1.4\na,1,200,3\n", "line 2: column DEJ2000"),
        ("NVSS,RAJ2000,DEJ2000,S1.4\na,1,2,3,4\n", "line 2: 5 fields"),
        ("NVSS,RAJ2000,DEJ2000,S1.4\n", "no usable sources"),
        ("<VOTABLE><RESOURCE>", "not a whole VOTable"),
        ("a:\n- ra: 1\n  comp_type: point\n", "source 'a': it lacks 'flux_type'"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "sky").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_sky(tmp_path / "sky")
