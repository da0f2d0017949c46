"""The one PSF and strength with which `same_psf` treats a whole batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.settings_file import load_settings
from ..model.arguments import METHOD, Arguments
from ..model.errors import warn_caller
from ..run import Run
from ..tiling.host import computed
from ..tiling.store.disk import hidden, remove
from . import records
from .job import Job
from .saving import fits_memory

Shared = dict[str, Any]  # options of `deblur`


def found_in(job: Job, progress: Callable[[int, int], None]) -> Shared:
    image, scratch = job.recording.data, hidden(job.staging.out_dir / job.staging.name, "shared.store")
    is_small = fits_memory(job.recording, job.options)
    with job.staging.owned():
        arguments = Arguments.of(
            computed(image) if is_small else image, progress, out=None if is_small else scratch, **job.options
        )
        result = Run(arguments, warn_caller, is_private=True).result()
        remove(scratch)
    reports = [each for step in result.iterations[:1] for each in step.reports if each.restorer != "none"]
    if not reports:
        raise ValueError(f"It shows no blur that the other files could share. {result.stop_reason}")
    restorer = max(reports, key=lambda each: sum(other.restorer == each.restorer for other in reports)).restorer
    strength = max(each.regularization for each in reports if each.restorer == restorer)
    return {"psf": result.psf, "restorer": restorer, "regularization": strength}


def used_before(job: Job, job_with: Callable[[Shared], Job]) -> Shared | None:
    """What this batch shared under an earlier method. The present one would find another PSF in the image."""
    earlier, options = records.read_record(job.staging.record), job.options
    if not earlier or earlier.get("method") == METHOD or job.overwrite or "psf" in options:
        return None
    try:
        used = load_settings(job.staging.record)
        shared = {option: used[option] for option in ("psf", "restorer", "regularization")}
    except (ValueError, KeyError):
        return None
    if any(np.ravel(options[option])[0] not in ("auto", shared[option]) for option in shared.keys() & options.keys()):
        return None
    return shared if job_with(shared).is_done else None
