"""Draw the figure of the guide to trials, by running that page's own examples.

python docs/scripts/trial_figure.py --out docs/results
"""

import doctest
from pathlib import Path

from common import parser_for


def main():
    args, names = parser_for(__doc__).parse_args(), {}
    page = (Path(__file__).parents[1] / "trials.rst").read_text(encoding="utf-8")
    for example in doctest.DocTestParser().get_examples(page):
        exec(example.source, names)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        names["figure"].savefig(args.out / "trial.png", dpi=90)


if __name__ == "__main__":
    main()
