"""Notation from R that patsy would misread or not know, and what to write for it."""

from __future__ import annotations

import re
from collections.abc import Callable

_TO_WRITE = {
    "Surv": "write 'time ~ ...' in car.phreg, with status= and for late entry, entry=",
    "strata": "pass strata= to car.phreg, or groups= to car.clogit",
    "offset": "pass offset='np.log(years)', or exposure='years', to car.glm",
    "cluster frailty": "pass repeated='id' to a two-step model, for clustered errors",
    "cbind": "fit the share 'I(cases / total) ~ ...' with weights='total', or give "
    "each trial a row",
    "factor as.factor ordered relevel": "write C(x), or C(x, Treatment('reference'))",
    "log log2 log10 log1p exp sqrt floor mean median": "write np.{}(x)",
    "ns rcs s pspline": "write cr(x, df=3, constraints='center'), a natural spline",
    "poly": "write x + I(x**2)",
    "cut": "write pd.cut(x, [-np.inf, 1, 2, np.inf])",
    "ifelse if_else": "write np.where(condition, a, b)",
    "%in%": "write x.isin([1, 2])",
}
_ADVICE = {name: text for names, text in _TO_WRITE.items() for name in names.split()}
_R_WORD = re.compile(r"(?<![\w.])[\w.]+(?=\s*\()|%in%")
# Some quoted text, the opening of a call, or any one character.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\w\s*\(|.""", re.DOTALL)
_OPERATOR = re.compile(r"[-+*/:~()|]")
_COMPARISON = r"(?:[<>]=?|[=!]=) *"


def r_advice(text: str) -> str:
    """Write a sentence for each piece of R's notation in some code."""
    if lacks_brackets(text):
        return " | and & come before a comparison, so bracket each: I((a > 1) | b)."
    words = dict.fromkeys(word for word in _R_WORD.findall(text) if word in _ADVICE)
    return "".join(f" For R's {w}, {_ADVICE[w].format(w)}." for w in words)


def lacks_brackets(code: str) -> bool:
    """Detect ``age > 60 | male`` and ``male | age > 60``, where | is computed first."""
    pattern = rf"{_COMPARISON}-?[\d.]+ *[|&]|\| *\w+ *{_COMPARISON}(?![01]\b)\d"
    return bool(re.search(pattern, re.sub(r"""(['"]).*?\1""", "", code)))


def _outline(text: str) -> str:
    """Blank out quoted text, calls and subscripts, whose signs are not a formula's."""
    depth, pieces = 0, []
    for token in _TOKEN.findall(text):
        depth += token[-1] in "([{" and (depth > 0 or token != "(")
        pieces.append("_" * len(token) if depth or len(token) > 1 else token)
        depth -= depth > 0 and token in ")]}"
    return "".join(pieces)


def check_bars(text: str, may_be_condition: Callable[[str], bool]) -> None:
    """Refuse ``(1 | id)`` and ``x | stratum``. An "or" of two conditions passes."""
    outline = _outline(text)
    for bar in re.finditer(r"\|+", outline):
        before, after = outline[: bar.start()], outline[bar.end() :]
        left = text[bar.start() - len(_OPERATOR.split(before)[-1]) : bar.start()]
        right = text[bar.end() : bar.end() + len(_OPERATOR.split(after)[0])].strip()
        start, end = before.rfind("("), outline.find(")", bar.end())
        is_bracketed = start > before.rfind(")") and end > 0
        effects = text[start + 1 : bar.start()].strip() if is_bracketed else ""
        is_or = may_be_condition(left.strip()) and may_be_condition(right)
        if is_or and not re.match(r"[01]\s*\+", effects):
            continue
        if not is_bracketed:
            raise ValueError(
                f'In {text!r}, | is Python\'s "or", which needs two conditions. For '
                f"an effect of each group, write + C({right}). For matched sets pass "
                f"groups={right!r} to car.clogit, and for Cox's strata pass "
                f"strata={right!r} to car.phreg."
            )
        raise _random_effect_error(text[start : end + 1], effects, text)


def _random_effect_error(term: str, effects: str, formula: str) -> ValueError:
    """Give the call that stands for R's random effects, of which `term` is first."""
    named = re.findall(r"\|+([^()|]*)\)", formula[formula.index(term) :]) or [term]
    groups = [part.strip() for name in named for part in name.split("/")]
    outer, *inner = dict.fromkeys(groups)
    slope = "" if effects == "1" else f", re_formula={'~' + effects!r}"
    model, given, crossed = "one grouping", repr(outer), ""
    if inner:
        model = "people within centres, outer first"
        given = repr([outer, inner[-1].removeprefix(f"{outer}:")])
        crossed = " If the two cross, as people and batches do, put one in the formula."
    return ValueError(
        f"{term} is R's random effect, and here | is Python's \"or\". Leave the term "
        f"out. For a linear mixed model with {model}, write car.mixedlm(formula, data, "
        f"groups={given}{slope}, ...).{crossed} For other outcomes, pass "
        f"repeated={outer!r} to a model such as car.logit."
    )


def response_error(text: str, operator: str) -> ValueError:
    """Explain that arithmetic left of the ``~`` needs ``I(...)``."""
    tilde = _outline(text).find("~")
    left, right = text[:tilde].strip(), text[tilde + 1 :].strip()
    entry = " For late entry in car.phreg, write 'exit ~ ...' and pass entry=."
    return ValueError(
        f"The formula {text!r} needs one response, and {operator} is not arithmetic "
        f"outside I(). To compute the response, write {f'I({left}) ~ {right}'!r}."
        f"{entry if operator == '-' else ''}{r_advice(left)}"
    )
