"""Reading and writing makesourcedb text: values by hand, and LSMTool's on real models."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from casacore.tables import table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.angles import format_dec, format_ra, parse_dec, parse_ra
from kalcal_cli.io.skymodel.read import parse_sky, read_sky, summarise
from kalcal_cli.io.skymodel.write import format_sky

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)

HEADER = (
    "format = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='150e6', SpectralIndex='[]', "
    "LogarithmicSI, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
)
MODEL = f"""{HEADER}
, , west, 08:00:00, +50.00.00
, , east
a, POINT, east, 08:06:00, +51.30.00, 2.5, 0.1, 0.2, 0.3, , [-0.7, 0.1]
b, GAUSSIAN, west, -01:00:00, -00.30.00, -1.5, 0, 0, 0, 60e6, [0.4], false, 36, 18, 45, true
c, POINT, , 12:00:00, 10.00.00, 4
"""
# Sources, Gaussians and patches
REAL = {
    "crystalball_sky_model.txt": (9, 0, 0),
    "lilf_calib-simple.skymodel": (708, 4, 8),
    "lofar_hba.txt": (13, 8, 13),
    "losito_example.sky": (5, 0, 5),
    "lsmtool_nans.sky": (52, 13, 7),
    "lsmtool_tgss.sky": (2, 1, 1),
    "lsmtool_wsclean_sector_1-sources-pb.txt": (7751, 2589, 0),
    "prefactor_3C196-offringa.skymodel": (2813, 1443, 1),
    "prefactor_3c295-twocomp.skymodel": (2, 0, 1),
    "prefactor_3C380_MSSS.skymodel": (1, 0, 0),
    "prefactor_A-Team_lowres.skymodel": (64, 53, 4),
    "rapthor_calibration_skymodel.txt": (948, 0, 7),
}


def parse(text):
    return parse_sky(text, "field.sky")


def assert_same(sky, other):
    for name, value in vars(sky).items():
        if name in ("radec", "shape"):
            assert_allclose(getattr(other, name), value, rtol=1e-15, atol=1e-15 * (name == "radec"))
        else:
            assert_array_equal(getattr(other, name), value)


# In a process of its own, since its import changes the root logger and how astropy writes any table.
LSMTOOL = """
import json, sys, lsmtool
model = lsmtool.load(sys.argv[1])
print(json.dumps({name: model.getColValues(name).tolist() for name in model.getColNames()}))
"""


def assert_as_lsmtool(sky, path):
    done = subprocess.run([sys.executable, "-c", LSMTOOL, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    model = json.loads(done.stdout.splitlines()[-1])
    row_of = {name: row for row, name in enumerate(model["Name"])}
    assert sorted(row_of) == sorted(sky.names)
    rows = [row_of[name] for name in sky.names]

    def column(name, default=0.0):
        return np.asarray(model[name])[rows] if name in model else default

    assert_allclose(np.exp(1j * sky.radec[:, 0]), np.exp(1j * np.radians(column("Ra"))), rtol=0, atol=1e-12)
    assert_allclose(sky.radec[:, 1], np.radians(column("Dec")), rtol=0, atol=1e-12)
    for values, name in zip(sky.stokes.T, "IQUV", strict=True):
        assert_allclose(values, column(name))
    assert_allclose(sky.reference_freq, column("ReferenceFrequency"))
    assert_allclose(sky.spectrum, column("SpectralIndex").reshape(len(rows), -1))
    assert_array_equal(sky.logarithmic, np.char.lower(column("LogarithmicSI", "true")) == "true")
    assert_array_equal(sky.gaussian, np.char.upper(column("Type")) == "GAUSSIAN")
    shape = np.degrees(sky.shape) * (3600, 3600, 1)
    for values, name in zip(shape.T, ("MajorAxis", "MinorAxis", "Orientation"), strict=True):
        assert_allclose(values, np.where(sky.gaussian, column(name), 0))
    if sky.patch_names:
        assert_array_equal(np.array(sky.patch_names)[sky.patch], column("Patch"))


@pytest.mark.parametrize("name", REAL)
def test_real_models_equal_lsmtool(shared_data, name):
    path = shared_data / "skymodels" / name
    summary = json.loads(json.dumps(summarise(path)))
    assert (summary["sources"], summary["gaussians"], summary["patches"]) == REAL[name]
    sky = read_sky(path)
    assert_as_lsmtool(sky, path)
    assert_same(sky, parse(format_sky(sky)))


def test_lsmtool_reads_what_is_written(tmp_path):
    sky = parse(MODEL.replace("POINT, ,", "POINT, east,"))
    (tmp_path / "out.skymodel").write_text(format_sky(sky))
    assert_as_lsmtool(sky, tmp_path / "out.skymodel")


def test_dp3_sees_the_same_sky_in_the_original_and_the_rewritten_text(dp3, real_ms, tmp_path):
    """The written text spells out every default, so this holds only if ours are DP3's."""
    original = """# (Name, Type, Patch, Ra, Dec, I, Q, MajorAxis, MinorAxis, Orientation, \
ReferenceFrequency, SpectralIndex='[]', LogarithmicSI) = format
, , 'A B', 01:37:00, +33.00.00
a, POINT, 'A B', 01:37:41.3, +33.09.35, 2.5, 0.3, , , , 150e6, [-0.7, 0.1]
b, GAUSSIAN, 'A B', 24.10.00, 33d30m00, -1.5, , 360, 90, , 60e6, [0.4], false
c, GAUSSIAN, , 0.43, -00.30.00
"""
    ms = real_ms("lofar_hba")
    predictions = []
    for index, text in enumerate([original, format_sky(parse(original))]):
        model, out = tmp_path / f"{index}.skymodel", tmp_path / f"{index}.ms"
        model.write_text(text)
        dp3(f"msin={ms}", f"msout={out}", "steps=[predict]", f"predict.sourcedb={model}", "numthreads=1")
        with table(str(out), ack=False) as main:
            predictions.append(main.getcol("DATA"))
    assert np.abs(predictions[0]).max() > 1
    assert_allclose(*predictions, atol=1e-5)


def test_written_positions_stay_short():
    assert "08:06:01.25, -63.42.45.626," in format_sky(parse("s, POINT, 8:06:01.25, -63.42.45.626, 1"))


def test_values(caplog):
    sky = parse(MODEL)
    assert sky.names == ("a", "b", "c")
    assert sky.patch_names == ("west", "east")
    assert_array_equal(sky.patch, [1, 0, -1])
    assert_allclose(np.degrees(sky.radec), [[121.5, 51.5], [345, -0.5], [180, 10]])
    assert_array_equal(sky.stokes, [[2.5, 0.1, 0.2, 0.3], [-1.5, 0, 0, 0], [4, 0, 0, 0]])
    assert_array_equal(sky.reference_freq, [150e6, 60e6, 150e6])
    assert_array_equal(sky.spectrum, [[-0.7, 0.1], [0.4, 0], [0, 0]])
    assert_array_equal(sky.logarithmic, [True, False, True])
    assert_array_equal(sky.gaussian, [False, True, False])
    assert_array_equal(sky.absolute, [False, True, False])
    assert_allclose(np.degrees(sky.shape), [[0, 0, 0], [0.01, 0.005, 45], [0, 0, 0]])
    assert not caplog.records


@pytest.mark.parametrize(
    "text",
    [
        "format = Name, Type, Ra, Dec, I\ns, POINT, 08:06:00, +51.30.00, 2.5",
        "# (Name, Type, Ra, Dec, I) = format\ns, POINT, 08:06:00, +51.30.00, 2.5",
        "# The format = whatever\n# format = text\nFORMAT=i,DEC,ra,TYPE,name\n2.5,51.30.00,8:6:0,point,s",
        "# format = Name, Ra, Dec, I\ns, 08:06:00, +51.30.00, 2.5  # the calibrator",
        "Name,Ra,Dec,I,,\ns,08:06:00,+51.30.00,2.5,,\n,,,,,",
        "format = Name Type Ra Dec I SpectralIndex\n  s   POINT\t08:06:00 +51.30.00 2.5 [0, 0]",
        '"Format = Name"," Ra"," Dec"," I"\n"s","08:06:00","+51.30.00","2.5"',
        "format = Name; Ra; Dec; I\ns; 08:06:00; +51.30.00; 2.5",
        "format = Name, Type=fixed'POINT', dummy, Ra, dummy, Dec, I='2.5'\n's', x, 08:06:00, y, +51.30.00",
        'format = Name, Ra, Dec, I=2.5, RefType="J2000", Category\n"s", "08:06:00", +51.30.00, , , 2',
        "format = Name, rah ram ras, decd decm decs, I\ns, 8 6 0, 51 30 0, 2.5",
        "s, POINT, 08:06:00, +51.30.00, 2.5",
    ],
)
def test_header_forms(text, caplog):
    sky = parse(text)
    assert sky.names == ("s",)
    assert_allclose(np.degrees(sky.radec), [[121.5, 51.5]])
    assert_array_equal(sky.stokes, [[2.5, 0, 0, 0]])
    assert not sky.spectrum.any() and not sky.gaussian.any() and not sky.patch_names and not caplog.records


@pytest.mark.parametrize(
    ("columns", "fields"),
    [
        ("SpectralIndex='[-0.7, 0.1]'", ""),
        ("SpectralIndex=[-0.7,0.1]", ""),
        ("SpectralIndex='[1]'", "[-0.7 0.1]"),
        ("SpectralIndex", '"[\N{MINUS SIGN}0.7, 0.1]"'),
        ("SpectralIndexDegree, SpectralIndex:0, SpectralIndex:1='0.1'", "1, -0.7"),
    ],
)
def test_spectrum_forms(columns, fields):
    sky = parse(f"format = Name, Ra, Dec, I, {columns}, ReferenceFrequency='6e7'\ns, 0, 0, 1, {fields}")
    assert_array_equal(sky.spectrum, [[-0.7, 0.1]])
    assert sky.reference_freq[0] == 6e7


@pytest.mark.parametrize(
    ("ra", "dec", "degrees"),
    [
        ("08:06:00", "-00.30.00", (121.5, -0.5)),
        ("-00:06:00", "-0.00.36.0", (358.5, -0.01)),
        ("08h06m00s", "-00d30m00s", (121.5, -0.5)),
        ("8H06M", "+051.30.36.36", (121.5, 51.5101)),
        ("121.30.00", "-00:30:00", (121.5, -0.5)),
        ("08 06 00", "51°30'36\"", (121.5, 51.51)),
        ("121.5deg", "-0.5 deg", (121.5, -0.5)),
        ("8.1h", "51.29.60.0", (121.5, 51.5)),
        ("2rad", "-1e-1", (114.59155902616465, -5.729577951308232)),
    ],
)
def test_angles(ra, dec, degrees):
    assert_allclose(np.degrees(parse(f"s, POINT, {ra}, {dec}, 1").radec[0]), degrees, rtol=1e-13)


def test_split_declination_keeps_the_sign_of_zero():
    sky = parse("format = Name, rad, decd, decm, I\ns, 10.5, -00, 30, 1")
    assert_allclose(np.degrees(sky.radec), [[10.5, -0.5]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_resaved_file(tmp_path, encoding):
    untidy = "\r\n" + MODEL.replace(", ", " ,\t").replace("\n", "  \r\n\t\r\n")
    (tmp_path / "model").write_bytes(untidy.encode(encoding))
    assert_same(parse(MODEL), read_sky(tmp_path / "model"))


def test_joined_files_keep_their_own_columns(caplog):
    sky = parse(MODEL + "format = I, Name, Dec, Ra\n7, a, 10deg, 20deg\n")
    assert sky.names == ("a", "b", "c", "a_2")
    assert_allclose([sky.stokes[3, 0], *np.degrees(sky.radec[3])], [7, 20, 10])
    assert "repeated source names" in caplog.text


def test_nan_sources_are_skipped_with_their_lines(caplog):
    rows = ["nan, POINT, , 0, 0, 1", "x, POINT, P, nan, 0, 1", "y, POINT, , 0, 0, 1, , , , , [NaN]"]
    sky = parse("\n".join([HEADER, ", , P, nan, nan", *rows, "z, POINT, , 0, 0, inf"]))
    assert sky.names == ("nan",) and sky.patch_names == ()
    assert caplog.messages == ["field.sky, lines 4, 5, 6: sources with NaN or infinite values are skipped."]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2.5Jy", "line 4: field I, '2.5Jy', is not a number"),
        ("+51.30.00", "51.5", "line 4: field Dec, '51.5', lies beyond 90 degrees (a bare number is in rad"),
        ("+51.30.00", "+91.30.00", "line 4: field Dec"),
        ("08:06:00", "08:66:00", "line 4: field Ra, '08:66:00', has minutes"),
        ("08:06:00", "east", "line 4: field Ra, 'east', is not an angle"),
        ("0.1]", "0.1", "line 4: field SpectralIndex"),
        ("[-0.7, 0.1]", "[-0.7,, 0.1]", "line 4: field SpectralIndex"),
        ("GAUSSIAN", "SHAPELET", "line 5: field Type, 'SHAPELET', is not supported"),
        ("false", "maybe", "line 5: field LogarithmicSI"),
        ("36", "-36", "line 5: MajorAxis"),
        ("45, true", "45, true, 3", "line 5: field '3' follows the last column"),
        (", 10.00.00, 4", "", "line 6: field Dec is missing"),
        ("c, POINT", ", POINT", "line 6: field Name is empty"),
        ("='150e6'", "", "line 4: the spectrum needs a positive ReferenceFrequency"),
        ("Ra,", "Rx,", "line 1: the format line lacks the column Ra"),
        ("Q,", "I,", "line 1: the format line has the column I twice"),
        ("'[]'", "'[]", "line 1: the format line cannot be read"),
        ("OrientationIsAbsolute", "RefType='B1950'", "line 4: field RefType, 'B1950', is not supported"),
        (HEADER, "", "With no format line"),
        (MODEL, HEADER, "holds no usable sources"),
    ],
    ids=range(20),
)
def test_errors_name_file_line_and_field(old, new, message):
    with pytest.raises(InputError, match=f"^field.sky.*{re.escape(message)}"):
        parse(MODEL.replace(old, new))


@pytest.mark.parametrize(
    ("columns", "fields", "stokes", "warning"),
    [
        ("I, SpectralIdx", "2, [-0.7]", (2, 0, 0, 0), "SpectralIdx is ignored (is it spectralindex?)"),
        ("I, SpectralIndex, ReferenceFrequency", "2, [-0.7], 150", (2, 0, 0, 0), "given in Hz"),
        ("I", "", (1, 0, 0, 0), "taken as 1 Jy"),
    ],
)
def test_nothing_is_dropped_silently(caplog, columns, fields, stokes, warning):
    sky = parse(f"format = Name, Ra, Dec, {columns}\ns, 0, 0, {fields}")
    assert_allclose(sky.stokes[0], stokes, atol=1e-15)
    assert warning in caplog.text if warning else not caplog.records


@pytest.mark.parametrize("name", ["a, b", "<script>", "$x_1$", "#1", "a #1", "Barnard's", "[x]", "Nançay"])
def test_odd_names_round_trip(name):
    sky = parse(MODEL.replace("east", f'"{name}"').replace("\na,", f'\n"{name}",'))
    assert sky.names[0] == sky.patch_names[1] == name
    assert_same(sky, parse(format_sky(sky)))


@seeded
@given(st.floats(0, 6.283), st.floats(-np.pi / 2, np.pi / 2))
def test_angles_round_trip(ra, dec):
    assert_allclose([parse_ra(format_ra(ra)), parse_dec(format_dec(dec))], [ra, dec], rtol=1e-15, atol=1e-16)


PIECES = [*",;'\"[]()#=:.- \t\n", "nan", "1e999", "1e308", "9" * 400, "format", "fixed", "rah", "Ra", "deg"]
edits = st.lists(
    st.tuples(st.integers(0, len(MODEL)), st.integers(0, 12), st.sampled_from(PIECES) | st.text(max_size=4)),
    max_size=4,
)


def assert_result_or_message(text):
    try:
        sky = parse(text)
    except InputError as error:
        assert str(error).startswith("field.sky")
    else:
        assert all(np.isfinite(value).all() for value in vars(sky).values() if isinstance(value, np.ndarray))
        assert_array_equal(parse(format_sky(sky)).stokes, sky.stokes)


@seeded
@given(edits)
def test_damaged_models_give_a_result_or_a_message(edits):
    text = MODEL
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    assert_result_or_message(text)


@seeded
@given(st.sampled_from(["", "format = ", HEADER + "\n"]), st.text())
def test_any_text_gives_a_result_or_a_message(start, text):
    assert_result_or_message(start + text)
