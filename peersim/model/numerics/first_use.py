from peersim.model.numerics.compiled import LONG_JOB, Job, current_job, speak_for_workers, untold  # noqa: F401  # MOVED
