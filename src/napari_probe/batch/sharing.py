"""The one PSF and strength with which `same_psf` treats a whole batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..disk import hidden, remove
from ..errors import warn_caller
from ..host import computed
from ..io.settings_file import load_settings
from ..request import METHOD, Request
from ..run import Run
from . import records
from .order import Order
from .saving import fits_memory

Shared = dict[str, Any]  # options of `deblur`


def found_in(order: Order, progress: Callable[[int, int], None]) -> Shared:
    image, scratch = order.recording.data, hidden(order.desk.out_dir / order.desk.name, "shared.store")
    is_small = fits_memory(order.recording, order.options)
    with order.desk.owned():
        request = Request.of(
            computed(image) if is_small else image, progress, out=None if is_small else scratch, **order.options
        )
        result = Run(request, warn_caller, is_private=True).result()
        remove(scratch)
    reports = [each for step in result.iterations[:1] for each in step.reports if each.restorer != "none"]
    if not reports:
        raise ValueError(f"It shows no blur that the other files could share. {result.stop_reason}")
    restorer = max(reports, key=lambda each: sum(other.restorer == each.restorer for other in reports)).restorer
    strength = max(each.regularization for each in reports if each.restorer == restorer)
    return {"psf": result.psf, "restorer": restorer, "regularization": strength}


def used_before(order: Order, order_with: Callable[[Shared], Order]) -> Shared | None:
    """What this batch shared under an earlier method. The present one would find another PSF in the image."""
    earlier, options = records.read_record(order.desk.record), order.options
    if not earlier or earlier.get("method") == METHOD or order.overwrite or "psf" in options:
        return None
    try:
        used = load_settings(order.desk.record)
        shared = {option: used[option] for option in ("psf", "restorer", "regularization")}
    except (ValueError, KeyError):
        return None
    if any(np.ravel(options[option])[0] not in ("auto", shared[option]) for option in shared.keys() & options.keys()):
        return None
    return shared if order_with(shared).is_quick else None
