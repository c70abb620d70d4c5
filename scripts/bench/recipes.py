"""A whole dish observation calibrated by kalcal's three commands, and by CASA's usual tasks."""

from pathlib import Path

from bench.process import Cost, installed, measure

CASA = Path(__file__).parents[1] / "casa.sh"

# Fields 0, 1 and 2 are the flux calibrator, the gain calibrator and the target. The model stays virtual,
# no flags are backed up, and one call corrects all fields: each saves CASA a pass over the data.
MEERKAT = """
setjy(vis, field="0", standard="Stevens-Reynolds 2016", usescratch=False)
gaincal(vis, "K", field="0", gaintype="K", solint="inf", refant="0")
gaincal(vis, "P", field="0", calmode="p", solint="int", refant="0", gaintable=["K"])
bandpass(vis, "B", field="0", solint="inf", refant="0", gaintable=["K", "P"])
gaincal(vis, "G", field="0,1", solint="inf", refant="0", gaintable=["K", "B"])
fluxscale(vis, "G", "F", reference="0", transfer="1")
applycal(vis, gaintable=["K", "B", "F"], gainfield=["", "", "nearest"], flagbackup=False)
"""
# The steps of CASA's own demonstration on these data, with today's flux scale.
NGC5921 = """
flagdata(vis, autocorr=True, flagbackup=False)
setjy(vis, field="0", standard="Perley-Butler 2017", usescratch=False)
bandpass(vis, "B", field="0", solint="inf", combine="scan", refant="15")
gaincal(vis, "G", field="0,1", spw="0:6~56", solint="inf", minsnr=1, refant="15", gaintable=["B"])
fluxscale(vis, "G", "F", reference="0", transfer="1")
applycal(vis, gaintable=["B", "F"], gainfield=["", "nearest"], flagbackup=False)
"""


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
