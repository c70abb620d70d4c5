def wrap(phase: Array) -> Array:
    """Phases brought into [-pi, pi]."""
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))
