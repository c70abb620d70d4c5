"""`apply --output` against DP3's shift and average, and its files in the hands of DP3, WSClean and CASA."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from averaged import assert_same_rows, unit_gains
from ms_samples import changed, column, make, rearrange, snapshot
from observed import observe, point_at

from kalcal_cli.api import apply

CASA = Path(__file__).parents[3] / "scripts/casa.sh"


def by_dp3(dp3, msin, output, centre, steps, channels):
    shift = f"s.phasecenter=[{centre[0]:.12f}rad,{centre[1]:.12f}rad]"
    average = f"a.timestep={steps}", f"a.freqstep={channels}"
    dp3(
        f"msin={msin}",
        f"msout={output}",
        "steps=[s,a]",
        "s.type=phaseshift",
        shift,
        "a.type=average",
        *average,
    )
    return output


def by_kalcal(paths, folder, centre, steps, channels, **options):
    solutions, place = unit_gains(paths[0], folder / "unit.h5"), f"{centre[0]:.12f}rad,{centre[1]:.12f}rad"
    output = folder / "ours.ms"
    apply(solutions, paths, output=output, shift=place, average_time=steps, average_freq=channels, **options)
    return output


def test_lofar_data_equal_dp3s_and_keep_their_beam(real_ms, tmp_path, dp3):
    ms = real_ms("lofar_hba")
    dp3(f"msin={ms}", "msout=.", "msout.datacolumn=BEAMED", "steps=[applybeam]")
    before, centre = snapshot(ms), column(ms / "FIELD", "PHASE_DIR")[0, 0] + [0.02, -0.01]
    ours = by_kalcal([ms], tmp_path, centre, 4, 2, input_column="BEAMED")  # of 6 steps
    assert snapshot(ms) == before
    theirs = by_dp3(
        lambda *words: dp3(*words, "msin.datacolumn=BEAMED"), ms, tmp_path / "dp3.ms", centre, 4, 2
    )
    assert_same_rows(ours, theirs)
    exposure = column(ms, "EXPOSURE")[0] * np.repeat([4, 2], 28)
    np.testing.assert_allclose(column(ours, "EXPOSURE"), exposure)
    np.testing.assert_allclose(
        column(ours, "TIME_CENTROID")[-1], np.unique(column(ms, "TIME"))[4:].mean(), 0, 1e-5
    )
    # DP3 takes the old beam out again only if it finds the keywords, the station tables and the directions.
    for one in (ours, theirs):
        dp3(f"msin={one}", "msout=.", "steps=[applybeam]")
    assert_same_rows(ours, theirs)


def test_sub_bands_with_a_hole_and_a_gap_in_time_equal_dp3s(tmp_path, dp3):
    bands = [
        make(tmp_path / f"{k}.ms", k, windows=[1.4e8 + 1e6 * (4 * k + np.arange(4))], steps=9).path
        for k in (0, 1, 3)
    ]
    for k, ms in enumerate(bands):
        with changed(ms, "FLAG") as flag:
            flag[:] = np.random.default_rng(k).random((*flag.shape[:2], 1)) < 0.4
    names = f"[{bands[0]},{bands[1]},{tmp_path}/missing.ms,{bands[2]}]"
    lenient = "msin.orderms=false", "msin.missingdata=true"
    theirs = by_dp3(lambda *words: dp3(*words, *lenient), names, tmp_path / "dp3.ms", (1.01, 0.89), 3, 8)
    assert_same_rows(by_kalcal(bands[::-1], tmp_path, (1.01, 0.89), 3, 8), theirs)

    rearrange(bands[0], np.r_[:30, 60:90])
    theirs = by_dp3(dp3, bands[0], tmp_path / "gap.ms", (1.01, 0.89), 3, 2)
    rearrange(theirs, np.r_[:10, 20:30])  # DP3 fills the gap with flagged rows
    assert_same_rows(by_kalcal(bands[:1], tmp_path, (1.01, 0.89), 3, 2, overwrite=True), theirs)


@pytest.fixture
def extracted(tmp_path):
    """A source of 1 Jy, shifted to the centre, from data with missing rows and factors that do not divide."""
    centre, fringes = point_at((0.3, -0.2), (1.0, 0.9))
    ms = observe(tmp_path / "a.ms", sky=fringes, seconds=range(0, 42, 6), telescope="LOFAR")
    rearrange(ms, np.r_[1:30, 31:45, 46:105])
    return by_kalcal([ms], tmp_path, centre, 2, 3)


def test_dp3_reads_every_row(extracted, tmp_path, dp3):
    dp3(f"msin={extracted}", f"msout={tmp_path}/copy.ms", "steps=[]")
    assert_same_rows(extracted, tmp_path / "copy.ms")


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_finds_the_source_at_the_centre(extracted, tmp_path):
    words = f"wsclean -j 1 -quiet -size 32 32 -scale 4asec -niter 5 -mgain 0.5 -name i {extracted}"
    subprocess.run(words.split(), cwd=tmp_path, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=True)
    assert fits.getdata(tmp_path / "i-dirty.fits")[0, 0, 16, 16] == pytest.approx(1, abs=0.002)


def test_casa_lists_images_and_splits(extracted, real_ms, tmp_path):
    if subprocess.run([CASA, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    vla = real_ms("vla_unequal_windows")
    apply(unit_gains(vla, tmp_path / "vla.h5"), vla, output=tmp_path / "vla.ms", average_time=2, spw="1")
    script = """if True:
        from casatasks import imstat, listobs, split, tclean
        for name in ("ours", "vla"):
            assert listobs(f"{name}.ms")
            split(f"{name}.ms", f"{name}-split.ms", datacolumn="data")
        tclean("ours.ms", imagename="i", imsize=32, cell="4arcsec", datacolumn="data")
        print(imstat("i.image", box="16,16,16,16")["max"][0])
    """
    done = subprocess.run([CASA, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(1, abs=0.002)
    for name in ("ours", "vla"):
        np.testing.assert_array_equal(
            *(column(tmp_path / f"{name}{end}.ms", "DATA") for end in ("", "-split"))
        )
