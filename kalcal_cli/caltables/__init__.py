"""Solutions as the calibration tables that CASA's `applycal` and `plotms` take."""
