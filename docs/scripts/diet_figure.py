"""Draw the README's picture: the distortions in the diet data, and what they do.

python docs/scripts/diet_figure.py --out docs/results
"""

from common import parser_for
from matplotlib.figure import Figure

import car_statsmodels as car


def main():
    args = parser_for(__doc__).parse_args()
    diet = car.datasets.load_diet()
    model = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy")
    fit = model.fit()
    figure = Figure(figsize=(9.6, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, 3, height_ratios=[2.6, 1])
    fit.plot_distortions(ax=top)
    legend = top[0].get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    figure.legend(
        legend.legend_handles,
        labels,
        loc="outside upper center",
        ncols=5,
        frameon=False,
    )
    legend.remove()
    fit.plot_comparison(ax=bottom)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.out / "diet.png", dpi=100)


if __name__ == "__main__":
    main()
