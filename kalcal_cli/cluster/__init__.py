"""Sub-bands on the workers of a Dask cluster. Workers import this in their event loop, so it stays light."""

from typing import TYPE_CHECKING

from kalcal_cli.errors import InputError

if TYPE_CHECKING:
    from kalcal_cli.config.schema import Config
    from kalcal_cli.likelihood.bands import Bands


def open_cluster(
    config: "Config", workers: int | None, scheduler: str | None, threads: int | None, cores: int
) -> "Bands":
    """Bands on `workers` new local processes, or on the workers of the `scheduler` at that address."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster, and --scheduler joins one. Give only one of them.")
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"--workers and --scheduler need Dask ({error}). Install it: pip install 'dask[distributed]'"
        ) from None
    from kalcal_cli.cluster.bands import ClusterBands

    return ClusterBands(config, workers, scheduler, threads, cores)
