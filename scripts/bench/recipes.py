"""A whole dish observation calibrated by kalcal's three commands, and by CASA's usual tasks."""

from pathlib import Path

from bench.process import Cost, installed, measure

CASA = Path(__file__).parents[1] / "casa.sh"

# Fields 0, 1 and 2 are the flux calibrator, the gain calibrator and the target. The model stays virtual,
# no flags are backed up, and one call corrects all fields: each saves CASA a pass over the data.
_MEERKAT_BANDPASS = """
setjy(vis, field="0", standard="Stevens-Reynolds 2016", usescratch=False)
gaincal(vis, "K", field="0", gaintype="K", solint="inf", refant="0")
gaincal(vis, "P", field="0", calmode="p", solint="int", refant="0", gaintable=["K"])
bandpass(vis, "B", field="0", solint="inf", refant="0", gaintable=["K", "P"])
"""
_MEERKAT_GAINS = """
gaincal(vis, "G", field="0,1", solint="inf", refant="0", gaintable=["K", "B"])
fluxscale(vis, "G", "F", reference="0", transfer="1")
applycal(vis, gaintable=["K", "B", "F"], gainfield=["", "", "nearest"], flagbackup=False)
"""
# Leakage comes from the unpolarised flux calibrator, and the cross-hand phase from 3C286, which is field 3.
# The gain calibrator is polarised, so its gains are shared by the hands.
_MEERKAT_POLARIZATION = """
setjy(vis, field="3", standard="manual", fluxdensity=[15.8, 0, 0, 0], spix=[-0.49, -0.17], reffreq="1284MHz",
      polindex=[0.092], polangle=[0.576], usescratch=False)
tables = ["K", "B"]
gaincal(vis, "G", field="0", solint="inf", refant="0", gaintable=tables)
tables.append("G")
polcal(vis, "D", field="0", poltype="Df", solint="inf", gaintable=tables)
tables.append("D")
gaincal(vis, "T", field="0,1,3", gaintype="T", solint="inf", refant="0", gaintable=tables, parang=True)
fluxscale(vis, "T", "F", reference="0", transfer="1")
known = dict(field="3", solint="inf", gaintable=[*tables, "T"], gainfield=["", "", "", "", "3"])
polcal(vis, "X", poltype="Xf", **known)
applycal(vis, gaintable=[*tables, "X", "F"], gainfield=[""] * 5 + ["nearest"], parang=True, flagbackup=False)
"""
# One round of each, with the defaults, is the least that CASA's guides advise.
_TFCROP = 'flagdata(vis, mode="tfcrop", datacolumn="data", flagbackup=False)'
_RFLAG = 'flagdata(vis, mode="rflag", datacolumn="corrected", flagbackup=False)'
# The steps of CASA's own demonstration on these data, with today's flux scale.
NGC5921 = """
flagdata(vis, autocorr=True, flagbackup=False)
setjy(vis, field="0", standard="Perley-Butler 2017", usescratch=False)
bandpass(vis, "B", field="0", solint="inf", combine="scan", refant="15")
gaincal(vis, "G", field="0,1", spw="0:6~56", solint="inf", minsnr=1, refant="15", gaintable=["B"])
fluxscale(vis, "G", "F", reference="0", transfer="1")
applycal(vis, gaintable=["B", "F"], gainfield=["", "nearest"], flagbackup=False)
"""


def meerkat(interference: bool, polarization: bool) -> str:
    """CASA's recipe for the simulated observation."""
    solve = _MEERKAT_BANDPASS + (_MEERKAT_POLARIZATION if polarization else _MEERKAT_GAINS)
    return _TFCROP + solve + _RFLAG if interference else solve


def three_commands(ms: Path, *apply_options: str) -> dict[str, Cost]:
    """Writes CORRECTED_DATA, and solutions.h5 beside the MS."""
    kalcal, folder = installed("kalcal"), ms.parent
    init = measure(kalcal, "init", ms.name, cwd=folder)
    (folder / "obs.yaml").write_text(init.output)
    run = measure(kalcal, "run", "obs.yaml", ms.name, cwd=folder)
    apply = measure(kalcal, "apply", "solutions.h5", ms.name, *apply_options, cwd=folder)
    return {"init": init, "run": run, "apply": apply}


def casa(recipe: str, ms: Path) -> Cost:
    """Writes CORRECTED_DATA, and CASA's tables beside the MS."""
    return measure(CASA, "-c", f"from casatasks import *\nvis = {ms.name!r}\n{recipe}", cwd=ms.parent)
