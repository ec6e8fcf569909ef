"""Show where the time of some fits goes, on the rows of benchmark_wide.py.

    python docs/scripts/benchmark_profile.py --out docs/results

Each share is of the samples that pyinstrument takes. A refit inside a check counts as
that check.
"""

# First, since it limits the threads.
from benchmark_wide import JOBS, adults_of, sample_of  # isort: skip

import warnings
from collections import Counter

import numpy as np
import pandas as pd
from common import add_pooled, parser_for, report
from pyinstrument import Profiler

READING, STEP_TWO = "Reading the formula and the data", "Step 2, the peer's whole fit"
# The outermost of these functions claims a sample. One outside them all is reading.
PARTS = {
    "Step 1": ("estimate_curves", "apply_curves", "calibration_data"),
    "The formula on the adjusted values": ("evaluate_formula",),
    STEP_TWO: ("solve_step_two",),
    "The covariance": ("step_influences", "with_covariance", "with_cluster_leverages"),
    "The verdict of sensitivity()": ("confounded_findings",),
    "The other checks": ("findings_of",),
}
PART_OF = {
    function: part for part, functions in PARTS.items() for function in functions
}
# These hold another part, which takes its own samples.
INNER = {STEP_TWO: "The covariance", "The other checks": "The verdict of sensitivity()"}
FITS = {
    "np.log2(x)": JOBS["Terms"]["np.log2(x)"],
    "Mixture": JOBS["Terms"]["mixture of four"],
    "Spline, censored": JOBS["Undetected values"]["cr(np.log(x), 4), 26%"],
    "Mixture, censored": JOBS["Undetected values"]["mixture of four, three censored"],
    "mixedlm": JOBS["Models"]["mixedlm, against ols"],
}


def add_times(frame, times, part=READING):
    """Add the time of a frame, and of those that it calls, to their parts."""
    own = PART_OF.get(frame.function)
    if own and (part == READING or own == INNER.get(part)):
        part = own
    times[part] += frame.time - sum(child.time for child in frame.children)
    for child in frame.children:
        add_times(child, times, part)


def shares(fit, data, rounds):
    """Return each part's share of a fit's time, as text."""
    fit(data)
    with Profiler(interval=0.0005) as profiler:
        for _ in range(rounds):
            fit(data)
    add_times(profiler.last_session.root_frame(), times := Counter())
    return [f"{times[part] / times.total():.0%}" for part in (READING, *PARTS)]


if __name__ == "__main__":
    parser = parser_for(__doc__)
    add_pooled(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(args.seed)
    adults = adults_of(args, rng)
    data = sample_of(adults, 1000 if args.quick else len(adults), rng)
    rounds = 1 if args.quick else 20
    columns = {name: shares(job.fit, data, rounds) for name, job in FITS.items()}
    report(pd.DataFrame({"Part": [READING, *PARTS]} | columns), "speed_profile", args)
