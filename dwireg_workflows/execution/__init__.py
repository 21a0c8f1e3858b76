"""Running a workflow locally, on SLURM or with Pydra."""
