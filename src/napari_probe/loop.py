"""The PROBE loop (Zon, Hanocka and Kiryati 2017): estimate the blur that is left, remove it, feed the output back."""

from collections.abc import Generator

from .job import Job, Step
from .psf.kernels import composed, impulse

MOST_ITERATIONS = 4  # when the loop stops by itself


def probe(job: Job, iterations: int | None) -> Generator[Step, None, str]:
    """Yield each iteration of one channel, and return why there are no more."""
    image, psf = job.original, impulse(job.ndim)
    for number in range(1, (iterations or MOST_ITERATIONS) + 1):
        kernel = job.first_kernel() if number == 1 else job.residual_kernel(number)
        if isinstance(kernel, str):
            return kernel  # the reason why nothing is worth removing
        image = job.remove(kernel, image, number)
        psf = composed(psf, kernel)
        yield job.step(image, kernel, psf)
    if iterations:
        return f"Stopped after iteration {iterations}, as asked."
    return f"Stopped after {MOST_ITERATIONS} iterations, the most that run unless more are asked for."
