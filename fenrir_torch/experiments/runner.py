"""For studies of your own."""

from fenrir_torch.jobs.runner import Job, run_jobs, seed_for

__all__ = ["Job", "run_jobs", "seed_for"]
