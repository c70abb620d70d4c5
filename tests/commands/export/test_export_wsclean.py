"""WSClean itself, with an exported file and its facets."""

import math
import os
import shutil
import subprocess

import numpy as np
import pytest
from ms_samples import START, layout

from kalcal_cli.api import export
from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw

pytestmark = pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")

SIZE, PIXEL, FREQ, DEAD = 256, np.radians(30 / 3600), np.linspace(1.2e8, 1.6e8, 8), 3
PIXELS = np.array([[70, 10], [-60, 55], [-20, -75], [9, 12]])  # east and north of the centre
FLUX = np.array([1.0, 0.9, 1.3, 0.7])


def observe(folder, centre, outlier):
    """Each source has its own gains. One station holds unflagged rubbish, and has no solutions."""
    rng, times = np.random.default_rng(1), START + 1200.0 * np.arange(36)
    observation = layout([FREQ], len(times), range(8), times=times, phase_centre=centre)
    radec, p, q = radec_from_lm(PIXELS * PIXEL, centre), observation.ant1, observation.ant2
    gains = rng.uniform(0.7, 1.3, (8, len(FLUX))) * np.exp(
        1j * rng.uniform(-3, 3, (len(times), 8, len(FLUX)))
    )
    with create_ms(folder / "a.ms", observation) as writer:
        for step, time in enumerate(times):
            ends = antenna_uvw(observation.antennas.positions, centre, time)
            uvw = ends[q] - ends[p]
            path = uvw @ (lmn(radec, centre) - [0, 0, 1]).T
            fringes = np.exp(2j * np.pi * path[..., None] * FREQ / 299792458)
            vis = np.einsum("bs,bsf->bf", FLUX * gains[step, p] * gains[step, q].conj(), fringes)
            vis[(p == DEAD) | (q == DEAD)] = 30
            writer.append(step, uvw, np.array([1, 0, 0, 1])[:, None, None] * vis)
    gains[:, DEAD] = np.nan
    if outlier:
        radec, gains = np.r_[radec, radec_from_lm([[0.05, 0.1]], centre)], gains[..., [0, 1, 2, 3, 0]]
    names, radec = [f"P{k}" for k in range(len(radec))], np.c_[radec[:, 0] % (2 * np.pi), radec[:, 1]]
    with SolutionWriter(
        folder / "s.h5", observation.antennas, names, radec, {"phase_centre": centre}
    ) as file:
        file.put("frequency", FREQ)
        axes = {"time": times, "ant": observation.antennas.names, "dir": names}
        for title, values in (("phase", np.angle(gains)), ("amplitude", np.abs(gains))):
            file.add_soltab(f"{title}000", title, axes, "")
            file.write(f"{title}000", 0, values)


@pytest.mark.parametrize(
    ("ra", "dec", "form"),
    [(0, 50, ""), (100, 50, "outlier"), (200, 50, ""), (200, 50, "bare"), (180, 50, "bare"), (300, 89.8, "")],
)
def test_each_facet_gets_its_own_gains(tmp_path, ra, dec, form):
    observe(tmp_path, tuple(np.radians([ra, dec])), form == "outlier")
    export(tmp_path / "s.h5", tmp_path / "gains.h5", image_width=2.1 if form == "outlier" else None)
    regions = tmp_path / "gains-facets.reg"
    if form == "bare":  # as users' own files often are
        regions.write_text("".join(line for line in regions.open() if not line.startswith("point")))
    command = (
        f"wsclean -j 1 -size {SIZE} {SIZE} -scale 30asec -weight natural -niter 2000 -mgain 0.6 "
        "-threshold 0.002 "
        f"-facet-regions {regions.name} -apply-facet-solutions gains.h5 amplitude000,phase000 "
        "-use-wgridder a.ms"
    )
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command.split(), cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr
    pixels = (tmp_path / "wsclean-image-pb.fits").read_bytes()[-math.ceil(4 * SIZE**2 / 2880) * 2880 :]
    image = np.frombuffer(pixels, ">f4", SIZE**2).reshape(SIZE, SIZE)
    assert np.isfinite(image).all()
    np.testing.assert_allclose(image[SIZE // 2 + PIXELS[:, 1], SIZE // 2 - PIXELS[:, 0]], FLUX, rtol=0.01)
