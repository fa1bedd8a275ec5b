"""Which task does which job. Each is imported only when it is needed, since the kernels are slow to load."""

from mpinu.model._job import Job
from mpinu.runs._task import Task


def task_for(job: Job) -> Task:
    if job.kind == "matrix":
        from mpinu.runs._matrix_task import MatrixTask

        return MatrixTask(job)
    if job.kind == "spectrum":
        from mpinu.runs._spectrum_task import SpectrumTask

        return SpectrumTask(job)
    if job.method == "exact":
        from mpinu.runs._exact_task import ExactTask

        return ExactTask(job)
    if job.method == "saddle":
        from mpinu.runs._saddle_task import SaddleTask

        return SaddleTask(job)
    if job.sampling.channel == "nambu":
        from mpinu.runs._nambu_task import NambuTask

        return NambuTask(job)
    from mpinu.runs._density_task import DensityTask

    return DensityTask(job)
