"""What a fit's methods return, which users pickle on its own.

``version1_byproducts.pickle`` was written by the release of format version 1, under
pandas 2 and NumPy 1.26, whose pickles every later stack reads.
"""

import numpy as np

from . import fits, frame


def byproducts():
    fit = fits()["spline"][0]
    return {
        "bootstrap": fit.bootstrap(5, seed=0),
        "prediction": fit.get_prediction(frame()[:3]),
        "distortion test": fits()["arrays"][0].test_distortion(),
        "summary": fit.summary(),
        "summary2": fit.summary2(),
    }


def readings(found):
    """Numbers, then text, that the loaded objects must still give."""
    numbers = [
        found["bootstrap"].conf_int(),
        found["bootstrap"].bse,
        found["prediction"].summary_frame(),
        found["distortion test"].by_coefficient,
        found["distortion test"].pvalue,
    ]
    texts = [
        getattr(found[name], form)()
        for name in ("summary", "summary2")
        for form in ("as_text", "as_html", "as_latex")
    ]
    return [np.asarray(table, float).tolist() for table in numbers], texts
