"""Surveying the data, filling the table of candidates for it, and choosing one."""

import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kpde.api import Model, Steps
from kpde.budget import BUDGETS
from kpde.discovery.arrays import survey_arrays
from kpde.discovery.incompressible import velocity_in
from kpde.discovery.survey import Survey, Wishes, names_of
from kpde.discovery.tables import survey_table
from kpde.discovery.writing import SOURCE, Ansatz, Outline, edges, problem_text
from kpde.errors import InputError
from kpde.pairs.content import RUNS, Content, DataTable
from kpde.pairs.data import Pairs
from kpde.pairs.hidden import with_hidden
from kpde.pairs.io import read, source_name
from kpde.pairs.load import naming, pairs_in
from kpde.pairs.names import error_bar_of
from kpde.pairs.options import Options, parse_options
from kpde.pairs.words import plain
from kpde.problem import Problem, parse_problem
from kpde.problem.declarations import MAX_FIELDS
from kpde.progress import announce_assumptions, is_watched
from kpde.settings import check_number

_MOST_IN_SPACE = 4  # fields; each brings its derivatives into every equation
_READING = ["names", "pairs_axis", "order", "rows", "rate", "select", "decimal", "columns", "sheet"]
_READING += ["time_unit", "time_format", "time_zone"]


@dataclass(frozen=True)
class Discovery:
    """A model, its problem as text, its training pairs, and the options under which its file is read."""

    model: Model
    text: str
    pairs: Pairs
    settings: dict[str, Any]


def discover(
    data: Any,
    inputs: str | Sequence[str] | None = None,
    *,
    fields: str | Sequence[str] | None = None,
    axes: str | Sequence[str] | None = None,
    **options: Any,
) -> Model:
    """Learn an equation from a file, a DataFrame, an xarray Dataset or a dict of arrays, with no problem.

    `model.notes` says what was assumed, and `model.problem` is the problem that was fitted.

    Args:
        inputs: The columns or variables that are forcing.
        fields: Those to find equations for. By default, all others that vary.
        axes: Those that are the axes, with time last.
        options: Any keywords of `load_pairs` and of `fit`.
    """
    reading = parse_options({key: options.pop(key, None) for key in _READING})
    wishes = wishes_in({"inputs": inputs, "fields": fields, "axes": axes})
    budget = options.pop("budget", None)
    return explore(data, wishes, reading, Steps.of(**options), budget=budget, announce=is_watched()).model


def wishes_in(settings: Mapping[str, Any]) -> Wishes:
    def labels(given: Any) -> list[str] | None:
        if isinstance(given, str | int):
            return [label.strip() for label in re.split(r",(?![^(\[]*[)\]])", str(given)) if label.strip()]
        return None if given is None else [str(label) for label in given]

    return Wishes(
        labels(settings.get("inputs")), labels(settings.get("fields")), labels(settings.get("axes"))
    )


def explore(
    source: Any,
    wishes: Wishes,
    options: Options,
    steps: Steps,
    before_fit: Callable[[Problem, dict[str, Any]], None] | None = None,
    budget: float | None = None,
    announce: bool = False,
) -> Discovery:
    """All fits share the `budget`. To `announce` is to say at once what was assumed."""
    from kpde.discovery.proposals import Proposer  # A run that only solves need not load the fit.
    from kpde.discovery.table import chosen, with_doubts
    from kpde.fitting.pipeline import distinct

    check_number("budget", budget, *BUDGETS)
    start = time.monotonic()
    outline, pairs, settings, notes = inferred(source, wishes, options)
    if before_fit:
        before_fit(parse_problem(problem_text(outline, Ansatz()), SOURCE), settings)
    if announce:
        announce_assumptions(pairs.source, [*notes, *pairs.notes, *pairs.doubts])

    proposals = Proposer(outline, distinct(pairs), steps, start + (budget or np.inf))
    with threadpool_limits(steps.solver.threads, "blas"), np.errstate(all="ignore"):
        proposals.fill()
        best = chosen(proposals.table, proposals.pairs)
        model = with_doubts(best, proposals.pairs)
    others = [entry for entry in proposals.table if entry is not best]
    if others:
        notes.append(f"The law is {best.label}. Also fitted: {'; '.join(entry.label for entry in others)}.")
    notes += proposals.notes
    model = replace(model, notes=(*notes, *model.notes), rivals=tuple(entry.model for entry in others))
    remarks = [f"kpde inferred this problem from {pairs.source}.", *notes, *pairs.notes, *pairs.doubts]
    text = problem_text(outline, best.form, remarks)
    return Discovery(Model(model), text, with_hidden(model.problem, pairs), settings)


def inferred(
    source: Any, wishes: Wishes, options: Options
) -> tuple[Outline, Pairs, dict[str, Any], list[str]]:
    """The outline of a problem for the data, its pairs, the options that read them, and the assumptions."""
    name = source_name(source)
    with naming(name):
        expected = [*(wishes.inputs or ()), *(wishes.fields or ()), *(wishes.axes or ())]
        content = read(source, [*expected, *filter(None, options.names.values())], options)
        wishes = wishes.among(content.header if isinstance(content, DataTable) else list(content.arrays))
        if isinstance(content, DataTable):
            survey = survey_table(content, wishes, options)
        else:
            survey = survey_arrays(content, wishes, options)
        _check(survey, options)
        names = names_of(survey, options)
    outline = Outline(
        [names[label] for label in survey.space],
        [names[label] for label in survey.solution],
        {names[label]: [names[axis] for axis in axes] for label, axes in survey.forcing.items()},
        survey.evolves,
    )
    problem = parse_problem(problem_text(outline, Ansatz()), SOURCE)
    mapped = {name: label for label, name in names.items() if label not in ("", name, *survey.spread)}
    if survey.runs not in (None, RUNS):
        mapped[RUNS] = str(survey.runs)
    elif survey.runs is None and isinstance(content, DataTable) and RUNS in map(str.casefold, content.header):
        mapped[RUNS] = "none"
    if survey.evolves and survey.time is None and not (options.rate or survey.settings.get("rate")):
        survey.settings["rate"] = 1
        survey.doubts.append(
            "Nothing gives the time, so the samples are taken to be 1 apart. Name the time with "
            f"{options.setting('axes')}, or give the samples per unit of time as {options.setting('rate')}."
        )
    elif options.rate and survey.time is None and "t" in map(plain, wishes.held):
        mapped["t"] = "none"
    settings = dict(survey.settings, names={k: v or "none" for k, v in options.names.items()} | mapped)
    if "order" in settings:
        settings["order"] = [names[label] for label in settings["order"]]
    pairs = _pairs(content, name, problem, options, settings)
    pairs = replace(pairs, doubts=tuple(dict.fromkeys([*survey.doubts, *pairs.doubts])))
    periods, zeros = edges(problem, pairs, outline.space)
    outline = replace(outline, periods=periods, zeros=zeros, time_unit=pairs.time_unit)
    if outline.evolves and outline.space:
        outline = replace(outline, velocity=velocity_in(pairs[0], outline.solution))
    notes = _assumptions(survey, outline, names, len(pairs), options)
    for label in survey.solution:
        if bar := error_bar_of(label, wishes.held):
            remedy = f"To use them, add 'noise: {{{names[label]}: data}}' to the problem."
            notes.append(f"'{bar}' looks like error bars. {remedy}")
    return outline, pairs, settings, notes


def _pairs(
    content: Content, source: str, problem: Problem, options: Options, settings: dict[str, Any]
) -> Pairs:
    parsed = parse_options(settings)
    return pairs_in(
        content, source, problem, replace(options, **{key: getattr(parsed, key) for key in settings})
    )


def _check(survey: Survey, options: Options) -> None:
    most = _MOST_IN_SPACE if survey.space else MAX_FIELDS
    if len(survey.solution) > most:
        spread = f", or set {options.setting('columns')}=runs if each is a run" * (not survey.space)
        raise InputError(
            f"{len(survey.solution)} labels seem to be fields ({', '.join(survey.solution[:8])}, ...), "
            f"and the limit here is {most}. Choose with {options.setting('fields')}{spread}."
        )
    if not survey.evolves and len(survey.forcing) != len(survey.solution):
        raise InputError(
            f"without a time, kpde needs one input for each of {', '.join(survey.solution)}. "
            f"Name the inputs with {options.setting('inputs')}, or the axes, with time last, with "
            f"{options.setting('axes')}."
        )


def _assumptions(
    survey: Survey, outline: Outline, names: Mapping[str, str], runs: int, options: Options
) -> list[str]:
    def listed(labels: Sequence[str]) -> str:
        return ", ".join(n if names[n] == n else f"{names[n]} = '{n}'" for n in labels) or "none"

    axes = [*survey.space, *filter(None, [survey.time])]
    notes = [f"Axes: {listed(axes)} ({options.setting('axes')})."] * bool(axes)
    if rate := survey.settings.get("rate"):
        notes.append(f"The samples are {1 / rate:g} apart ({options.setting('rate')}).")
    notes.append(
        f"Fields: {listed(survey.solution)} ({options.setting('fields')}). "
        f"Inputs: {listed(list(survey.forcing))} ({options.setting('inputs')})."
    )
    if runs > 1:
        told = f", told apart by '{survey.runs}'" * (survey.runs not in (None, *survey.spread))
        notes.append(f"There are {runs} runs{told}.")
    for axis in outline.space:
        if axis not in outline.periods:
            notes.append(f"{axis} is not periodic, so derivatives along it go up to the second.")
        else:
            span = outline.periods[axis]
            notes.append(
                f"{axis} is periodic" + (f", with the period {span[1] - span[0]:.6g}." if span else ".")
            )
    if outline.velocity:
        notes.append(f"({', '.join(outline.velocity)}) has no divergence, so a hidden pressure is added.")
    unused = f"Not used: {', '.join(survey.unused[:12])}{', ...' * (len(survey.unused) > 12)}."
    return notes + survey.notes + [unused] * bool(survey.unused)
