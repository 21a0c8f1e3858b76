"""How a run is carried out."""

from typing import Literal

from pydantic import Field as Setting

from dwireg_workflows.core.settings import Settings


class ExecutionSettings(Settings):
    """None of these changes a result. ``nprocs`` and ``mem_gb`` are for local runs, and the last seven for SLURM."""

    engine: Literal["local", "slurm", "pydra"] = "local"
    nprocs: int | None = Setting(default=None, ge=1, le=4096)
    omp_nthreads: int | None = Setting(default=None, ge=1, le=256)
    mem_gb: float | None = Setting(default=None, gt=0)
    drop_intermediates: bool | None = None
    partition: str | None = None
    account: str | None = None
    sbatch_args: str = ""
    max_jobs: int = Setting(default=200, ge=1)
    bundle_seconds: float = Setting(default=60.0, ge=0, le=86_400)
    retries: int = Setting(default=2, ge=0, le=20)
    poll_seconds: float = Setting(default=2.0, ge=0.1, le=600)
