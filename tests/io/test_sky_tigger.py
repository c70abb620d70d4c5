"""Tigger models, against Tigger's own loader and spectra."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.read import parse_sky, read_sky
from kalcal_cli.sky.spectra import rotating_polarisation

Tigger = pytest.importorskip("Tigger")

TABLE = """#format: name ra_d dec_d dec_m i q u v spi spi2 emaj_s emin_s pa_d freq0 tags...
faint 121.5 -00 30 0.5 0 0 0 -0.7 0.2 36 18 45 1.4e9 dE
bright 122.0 51 00 4.0 0.1 0.2 0.3 0 0 0 0 0 1.4e9
"""


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tigger")
    (folder / "model.txt").write_text(TABLE)
    Tigger.load(str(folder / "model.txt"), verbose=False).save(str(folder / "model.lsm.html"))
    return (folder / "model.lsm.html").read_text()


@pytest.mark.parametrize(
    ("name", "form", "count"),
    [("stimela_nvss1deg.lsm.html", "Tigger", 17), ("caracal_pks1934-638.lsm", "ASCII", 196)],
)
def test_real_models_equal_tigger(shared_data, name, form, count):
    path = shared_data / "skymodels" / name
    sky = read_sky(path)
    sources = Tigger.load(str(path), format=form, verbose=False).sources
    assert len(sky.names) == len(sources) == count
    for source in sources:
        row = sky.names.index(source.name)
        assert_allclose(sky.radec[row], [source.pos.ra % (2 * np.pi), source.pos.dec])
        assert sky.stokes[row, 0] == source.flux.I
        assert_allclose(sky.shape[row], source.shape.getShape() if source.shape else 0)
        for freq in (0.9e9, 1.7e9) if source.spectrum else ():
            x = freq / sky.reference_freq[row]
            ours = x ** np.polyval(sky.spectrum[row, ::-1], np.log10(x))
            assert_allclose(ours, source.spectrum.normalized_intensity(freq), rtol=1e-12)


def test_values_in_both_formats(html, tmp_path, capsys):
    for text in (TABLE, html):
        (tmp_path / "model").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
        sky = read_sky(tmp_path / "model")
        assert sky.names == ("faint", "bright")
        assert_allclose(np.degrees(sky.radec), [[121.5, -0.5], [122, 51]])
        assert_allclose(sky.stokes, [[0.5, 0, 0, 0], [4, 0.1, 0.2, 0.3]])
        assert_allclose(sky.spectrum, [[-0.7, 0.2 * np.log(10)], [0, 0]])
        assert_allclose(np.degrees(sky.shape), [[0.01, 0.005, 45], [0, 0, 0]])
        assert sky.gaussian.tolist() == [True, False]
    assert capsys.readouterr() == ("", "")


def test_default_columns_and_rotation_measure(caplog):
    sky = parse_sky("# no format\ns 8 6 0 -51 30 0 2.5 0.1 0.2 0 -0.7 12 0 0 0 1.4e9", "model")
    assert_allclose(np.degrees(sky.radec), [[121.5, -51.5]])
    assert_allclose(sky.stokes, [[2.5, 0, 0, 0]])
    assert_allclose(rotating_polarisation(sky, np.array([1.4e9])), [[0.1 + 0.2j]])
    assert sky.rotating[0, 2] == 12 and not caplog.records


def test_columns_without_their_companions():
    sky = parse_sky("#format: ra_d dec_d i v emaj_d emin_d\n10 20 2 0.5 0.2 0.1", "model")
    assert_allclose(sky.stokes, [[2, 0, 0, 0.5]])
    assert_allclose(np.degrees(sky.shape), [[0.2, 0.1, 0]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.0", "4,0", "line 3: field i, '4,0'"),
        (" 00 4.0 0.1 0.2 0.3 0 0 0 0 0 1.4e9", "", "line 3: the row does not fit"),
        ("freq0", "other", "line 2: field spi needs a reference frequency"),
        (" i ", " flux ", "Check its #format: line"),
    ],
)
def test_broken_tables(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_sky(TABLE.replace(old, new), "model")


def test_broken_html(html):
    cases = [
        (html.replace('mdlval="4.0"', 'mdlval="2 * 2"'), "not a plain value"),
        (html.replace("mdltype=Gaussian", "mdltype=Shapelet"), "'Shapelet' is not supported"),
        (html[: html.index("bright")], "cut short"),
        (html[: html.index("</TR>") + 5], "cut short"),
    ]
    for text, message in cases:
        with pytest.raises(InputError, match=message):
            parse_sky(text, "model")


def test_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "Tigger.Models.SkyModel", None)
    with pytest.raises(InputError, match="pip install astro-tigger-lsm"):
        parse_sky(TABLE, "model")


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    st.booleans(), st.integers(0, 2000), st.integers(0, 30), st.sampled_from(["", " ", "nan", "x", "<", '"'])
)
def test_damaged_models_give_a_result_or_a_message(html, native, start, length, piece):
    text = html if native else TABLE
    start %= len(text)
    try:
        sky = parse_sky(text[:start] + piece + text[start + length :], "model")
    except InputError as error:
        assert str(error).startswith("model")
    else:
        assert np.isfinite(sky.radec).all() and np.isfinite(sky.stokes).all()


def test_a_spectral_index_scales_q_and_u():
    sky = parse_sky("#format: ra_d dec_d i q u spi freq0\n10 20 2 0.2 -0.1 -1 1e9", "model")
    assert_allclose(rotating_polarisation(sky, np.array([1e9, 2e9])), [[0.2 - 0.1j, 0.1 - 0.05j]])
    assert not sky.stokes[:, 1:].any()
