"""Draw every design's coverage against the oracle's, from the studies' tables.

    python docs/scripts/coverage_figure.py --out docs/results

Run coverage_study.py and two_step_study.py beforehand, with the same folder.
"""

import re

import pandas as pd
from common import parser_for
from matplotlib.figure import Figure

STYLES = {
    "two-step": ("#0072B2", "o"),
    "spline": ("#009E73", "D"),
    "detrended": ("#E69F00", "^"),
    "binned": ("#D55E00", "s"),
}
# Below this coverage, a point gets its design's name.
NAMED = 85


def numbers(text):
    return [float(found) for found in re.findall(r"[\d.]+", str(text))]


def cells(folder):
    """One row a cell, with the coverage of its worst coefficient."""
    paths = sorted([*folder.glob("coverage_*.csv"), *folder.glob("two_step_*.csv")])
    tables = [table for table in map(pd.read_csv, paths) if "Oracle (%)" in table]
    every = pd.concat(tables, ignore_index=True)
    fit = every["Fit"].fillna(
        every["Design"].str.extract("survey (detrended|spline)")[0]
    )
    return pd.DataFrame(
        {
            "design": every["Design"],
            "method": fit.fillna("two-step").str.split(",").str[0],
            "ours": [min(numbers(text)) for text in every["Coverage (%)"]],
            "oracle": [min(numbers(text)) for text in every["Oracle (%)"]],
            "warned": [numbers(text)[0] >= 50 for text in every["Warned (%)"]],
        }
    )


def main():
    args = parser_for(__doc__).parse_args()
    found = cells(args.out)
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    whole, near = figure.subplots(1, 2)
    for panel in (whole, near):
        panel.plot([0, 100], [0, 100], color="0.6", lw=0.8)
        panel.axhline(95, color="0.6", lw=0.8, ls=":")
        for method, (colour, marker) in STYLES.items():
            own = found[found["method"] == method]
            faces = ["white" if warned else colour for warned in own["warned"]]
            panel.scatter(
                own["oracle"],
                own["ours"],
                22,
                marker=marker,
                facecolors=faces,
                edgecolors=colour,
                alpha=0.8,
            )
            panel.scatter([], [], 22, colour, marker=marker, label=method)
        panel.scatter(
            [], [], 22, facecolors="none", edgecolors="0.3", label="warned in most runs"
        )
        panel.set(xlabel="The oracle's coverage (%)", ylabel="Our coverage (%)")
        panel.spines[["top", "right"]].set_visible(False)
    for row in (
        found[(found["ours"] < NAMED) & ~found["warned"]]
        .drop_duplicates("design")
        .itertuples()
    ):
        whole.annotate(
            row.design,
            (row.oracle, row.ours),
            (6, -3),
            textcoords="offset points",
            size="small",
        )
    whole.set(xlim=(60, 100), ylim=(-3, 100), title="All designs")
    near.set(xlim=(85, 98), ylim=(85, 98), title="The upper right, enlarged")
    figure.legend(
        *near.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    figure.savefig(args.out / "coverage.png", dpi=100)


if __name__ == "__main__":
    main()
