"""The benchmark scenes, each with the errors that kalcal is to stay under, in the units of `score`."""

TARGETS = {
    "calibrator": {"phase": 0.004, "tec": 0.5, "clock": 0.05, "jumps": 0.0},
    "faint": {"phase": 0.06, "tec": 6.0, "clock": 0.6, "jumps": 0.01},
    "smooth": {"phase": 0.004, "tec": 0.06, "clock": 0.006, "jumps": 0.0},
    "turbulent": {"phase": 0.03, "tec": 0.6, "clock": 0.03, "jumps": 0.0},
}
