"""One model for each of many exposures, in one table."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd

from ._messages import some, warn
from .inputs._options import check_alpha, check_choices, whole_number
from .inputs.formulas._names import as_names
from .inputs.formulas._scope import namespace_of
from .inputs.tables._frames import Table
from .post._progress import with_progress
from .two_step.screen._arguments import (
    SAMPLING_OPTIONS,
    check_picklable,
    exposure_names,
    names_read,
    own_columns,
    refuse_shared_flag,
    scope_read,
    with_stand_in,
)
from .two_step.screen._batch import Batch
from .two_step.screen._table import Screened, notes_summary, screen_table

__all__ = ["screen"]

_FIT_OPTIONS = "spline_df", "cov_type", "cov_kwds", "use_t"
# Exposures a task, and the most values that their copies may hold.
_BATCH, _MOST_VALUES = 50, 2_000_000
# Tasks sent ahead of the results, which bounds the copies that wait for a worker.
_AHEAD = 256


def screen(
    model: Callable[..., Any],
    formula: str,
    data: Any,
    *,
    exposures: Any,
    exponentiate: bool = False,
    executor: Executor | None = None,
    alpha: float = 0.05,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit one model for each exposure, on the rows that have it.

    The numbers are those of a loop of single fits. An exposure that fails does not end
    the run, and one warning sums up all the failures and warnings.

    Parameters
    ----------
    model : callable
        `ols`, `logit`, `glm`, `phreg`, `clogit` or `mixedlm`.
    formula : str
        A formula with ``{x}`` where the exposure goes.
    data : DataFrame or dict
        As in `ols`.
    exposures : list
        The columns to screen, each of them distorted. Their names may hold any
        character, and are never run as code.
    exponentiate, alpha
        As in `AdjustedResults.tidy`.
    executor : concurrent.futures.Executor, optional
        Runs batches of exposures in parallel. For Dask, pass ``client.get_executor()``.
    progress : bool
        Show progress once a run has lasted two seconds.
    **options
        The model's arguments, and those of its ``fit``. ``distorted`` names any other
        distorted variables. ``confounder`` and ``lod`` are each one for all the
        exposures, or a dict. In ``lod``, ``weights`` and ``survey``, text such as
        ``"{x}_below"`` or ``"{x}_weight"`` names a column for each exposure, also
        within an expression. With ``confounder=None`` the exposures are taken as they
        are.

    Returns
    -------
    DataFrame
        The columns of ``tidy``, indexed by exposure and term. Then come nobs,
        below_limit (a share), q_value and note. The q-value is Benjamini and
        Hochberg's, over the exposures that were fitted, for the joint test of each
        one's terms. If ``{x}`` is the response, each term has its own q-values. The
        note holds an exposure's warnings and any limit that was raised, or why it
        failed.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> table = car.screen(
    ...     car.ols, "bmi ~ {x} + age + sex", car.datasets.load_diet(),
    ...     exposures=["fiber", "fat", "sugar"], confounder="energy",
    ... )
    >>> table["estimate"].round(2).tolist()
    [-0.08, 0.03, -0.0]
    """
    check_alpha(alpha)
    table, formula = Table.of(data), with_stand_in(formula)
    names, lod = exposure_names(exposures, table), options.pop("lod", None)
    fit_options = {key: options.pop(key) for key in _FIT_OPTIONS if key in options}
    known = {*table.names, *as_names(options.get("distorted"))}
    if isinstance(lod, Mapping) and (unknown := set(lod) - known):
        raise ValueError(f"lod names {some(unknown)}, which is not a column.")
    check_choices(cov_type=fit_options.get("cov_type"))
    if fit_options.get("spline_df") is not None:
        whole_number(fit_options["spline_df"], "spline_df")
    refuse_shared_flag(lod, names)
    namespace = namespace_of(options.pop("eval_env", None))
    shared = [formula, options, fit_options]
    columns = names_read(shared, table)
    scope = scope_read([shared, lod], namespace, table)
    whole = Batch(
        model, formula, table.only(columns), [], lod, options, fit_options, scope
    )

    sampling = [options.get(key) for key in SAMPLING_OPTIONS]
    if isinstance(executor, ProcessPoolExecutor):
        functions = {held.name: held.live for held in scope}
        check_picklable({"model": model, "family": options.get("family")} | functions)

    def batches() -> Iterator[Batch]:
        size = min(_BATCH, max(_MOST_VALUES // max(table.nrows, 1), 4))
        for start in range(0, len(names), size):
            chosen = names[start : start + size]
            limited = [*chosen, *as_names(options.get("distorted"))]
            own = {n: lod.get(n) for n in limited} if isinstance(lod, Mapping) else lod
            needed = [*columns, *chosen, *own_columns([own, *sampling], limited, table)]
            yield replace(whole, table=table.only(needed), names=chosen, lod=own)

    results = _results(batches(), executor)
    first = next(results)
    if not first.terms:  # the call itself may be at fault
        next(batches()).check()
    results = chain([first], results)
    done = list(with_progress(results, len(names), "Screen") if progress else results)
    if warning := notes_summary(names, done):
        warn(warning)
    return screen_table(names, done, alpha, exponentiate)


def _results(batches: Iterable[Batch], executor: Executor | None) -> Iterator[Screened]:
    """Run the batches here or on the executor, and yield their results in order."""
    if executor is None:
        yield from (result for batch in batches for result in batch.run())
        return
    if hasattr(executor, "get_executor"):  # a Dask client itself
        executor = executor.get_executor()
    pending = deque[Future[list[Screened]]]()
    try:
        for batch in batches:
            pending.append(executor.submit(Batch.run, batch))
            if len(pending) >= _AHEAD:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
