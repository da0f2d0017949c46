#!/usr/bin/env python3
"""What residual estimation earns: the loop, against its first PSF with as many steps of the same restorer.

python benchmarks/feedback.py cells spots levin --data DIR
"""

import argparse
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from napari_probe import deblur
from napari_probe.restore import RESTORERS

sys.path.insert(0, str(Path(__file__).parent / "scoreboard"))
import cases
import varied


def scores(case: cases.Case) -> tuple[float, float, float] | None:
    """After one iteration, after as much effort without feedback, and after the loop. None if the loop ran once."""
    options = {"axes": case.axes, "spacing": case.spacing}
    steps = deblur(case.blurred, **options).iterations
    if len(steps) < 2:
        return None
    restorer = RESTORERS[steps[0].reports[0].restorer]
    with patch.object(restorer, "steps", len(steps) * restorer.steps):
        patient = deblur(case.blurred, iterations=1, **options).image
    return case.score(steps[0].image), case.score(patient), case.score(steps[-1].image)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    suites = cases.SUITES | varied.SUITES
    parser.add_argument("suites", nargs="+", choices=suites)
    parser.add_argument("--data", type=Path, metavar="DIR")
    args = parser.parse_args()
    for suite in args.suites:
        rows = [row for case in suites[suite](args.data) if (row := scores(case))]
        means = (
            "first {:.2f} dB, without feedback {:.2f}, with it {:.2f}".format(*np.mean(rows, axis=0)) if rows else ""
        )
        print(f"{suite}: the loop went on in {len(rows)} cases. {means}", flush=True)
