"""report.html: one page with all that a job found. It needs no other file, no script and no network."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isnan
from pathlib import Path

from kpde.files import write_text
from kpde.model.fitted import Fitted
from kpde.printing.alternatives import by_size, distinct_alternatives
from kpde.printing.describe import error_text, on_constants, on_method
from kpde.printing.noise import on_noise
from kpde.printing.printout import Printout
from kpde.printing.table import Row, by_run, rows
from kpde.report.markup import Html, bullets, document, folded, table, tag
from kpde.report.records import Record
from kpde.report.summary import NO_EQUATION, rms_errors, test_error
from kpde.report.typesetting import symbol, typeset

PAGE = "report.html"
_GRADES = {
    "good": "kpde found no reason to doubt this law, within the range of its training data.",
    "doubtful": "Read the doubts below before you rely on this law.",
    "poor": "Do not rely on this law.",
}
_CAPTIONS = {
    "fit.png": "The training data and the fit. Under a right law, the residuals look like noise.",
    "prediction.png": "A prediction for the test data.",
    "learned.png": "The parts of the law that have no formula.",
    "relevance.png": "How much each argument matters to a function without a formula.",
    "candidates.png": "The held-out error of the best law of each size.",
}
_MOST_ROWS = 25
"""A longer table is folded away."""
_MOST_LINES = 4
"""So is a candidate with more equations."""


def write_page(path: Path, metrics: Record, fitted: Fitted | None, files: Mapping[str, Path]) -> None:
    """`files` has the path of each of the job's other files. A baseline has no `fitted` model."""
    sections = {
        "The law": _law(fitted) if fitted else [tag("pre", metrics.get("equation", NO_EQUATION))],
        "Verdict": _verdict(fitted),
        "On the test data": _test(metrics),
        "Warnings": _warnings(metrics, fitted),
        "Coefficients and constants": _numbers(fitted),
        "Figures": _figures(files),
        "Other laws": _other_laws(fitted),
        "What was assumed": _assumptions(metrics, fitted),
        "To repeat it": _provenance(metrics, files),
    }
    title = f"kpde: {_subject(metrics)}"
    body = [tag("h1", title)]
    for heading, parts in sections.items():
        if content := list(parts):
            body.append(tag("section", tag("h2", heading), *content))
    write_text(path, document(title, body))


def _subject(metrics: Record) -> str:
    settings = metrics.get("fit", metrics)["settings"]
    file = settings["data"].get("train") or settings["data"].get("test")
    return Path(str(file)).name if file else str(settings["pde"].get("benchmark", {}).get("name", "a job"))


def _law(fitted: Fitted) -> Iterator[Html]:
    """Named constants keep their symbols."""
    problem, printout = fitted.problem, Printout(fitted)
    yield tag("div", *typeset(problem, printout.filled(problem.statement, symbols=True)), kind="law")
    others = [relation for relation in problem.conditions if relation not in problem.statement]
    lines = typeset(problem, printout.filled(others, symbols=True))
    lines += typeset(problem, printout.filled(problem.events, symbols=True), sign="+=")
    lines += [tag("div", f"periodic in {list(problem.axes)[axis]}") for axis in problem.periodic]
    yield folded("Conditions", *lines)


def _verdict(fitted: Fitted | None) -> Iterator[Html]:
    if not (fitted and (verdict := fitted.verdict)):
        return
    grade = tag("strong", f"{verdict.grade.capitalize()}. ")
    yield tag("p", grade, _GRADES[verdict.grade], kind=f"grade {verdict.grade}")
    yield bullets(map(str, verdict.findings))
    terms = (
        "The misfit is the root mean square of the residuals, and a field's spread is the standard deviation "
        "of its readings. Held-out data was left out of the fit that forecast it."
    )
    yield tag("p", terms, kind="aside")


def _test(metrics: Record) -> Iterator[Html]:
    if not metrics["n_test"]:
        return
    facts = [
        ["Error", test_error(metrics)],
        *(["RMS error", text] for text in rms_errors(metrics)),
        ["Failed solves", f"{metrics['failed_solves']} of {metrics['n_test']}"],
    ]
    if not isnan(coverage := metrics.get("coverage_90", float("nan"))):
        facts.append(["Readings inside the 90% band", f"{coverage:.0%}"])
    yield table([], facts)
    if coverage < 0.9:
        yield tag("p", "Without process noise, the band leaves out the noise of a new reading.", kind="aside")
    if notes := metrics.get("test_notes"):
        yield bullets(notes)


def _warnings(metrics: Record, fitted: Fitted | None) -> Iterator[Html]:
    said = fitted.verdict.warnings if fitted and fitted.verdict else ()
    if others := [warning for warning in metrics["warnings"] if warning not in said]:
        yield bullets(others)


def _figures(files: Mapping[str, Path]) -> Iterator[Html]:
    for name, caption in _CAPTIONS.items():
        if name in files:
            data = base64.b64encode(files[name].read_bytes()).decode("ascii")
            image = tag("img", src=f"data:image/png;base64,{data}", alt=caption)
            yield tag("figure", image, tag("figcaption", caption))


def _numbers(fitted: Fitted | None) -> Iterator[Html]:
    if not fitted:
        return
    printout = Printout(fitted)
    numbers = rows(fitted)
    if terms := [row for row in numbers if row.name.partition(".")[0] in fitted.problem.unknowns]:
        cells = [[row.name, tag("code", row.term), *_estimate(row)] for row in terms]
        yield _table(["Function", "Term", "Coefficient", "Standard error"], cells)
    if constants := [row for row in numbers if row not in terms]:
        names = (
            symbol(fitted.problem, r.name) if r.name in printout.constants else r.name for r in constants
        )
        cells = [[name, *_estimate(row)] for name, row in zip(names, constants)]
        yield _table(["Constant", "Value", "Standard error"], cells)
    if columns := by_run(fitted):
        cells = [[run, *(f"{x:.4g}" for x in values)] for run, *values in zip(fitted.runs, *columns.values())]
        yield _table(["Run", *columns], cells)
    remarks = [*(on_constants(printout) if printout.constants else ()), *on_noise(fitted), *on_method(fitted)]
    if remarks:
        yield bullets(remarks)


def _estimate(row: Row) -> list[str]:
    if isnan(row.value):
        return ["see the figures", ""]
    if isnan(row.std):
        return [f"{row.value:.5g}", "unknown"]
    return [f"{row.value:.5g}", f"{row.std:.2g}" if row.std else "fixed"]


def _table(header: Sequence[str], cells: Sequence[Sequence[str]]) -> Html:
    whole = table(header, cells)
    return folded(f"{len(cells)} rows", whole) if len(cells) > _MOST_ROWS else whole


def _other_laws(fitted: Fitted | None) -> Iterator[Html]:
    if not fitted:
        return
    if len(laws := by_size(fitted)) > 1:
        yield tag(
            "p",
            "This is the best law of each size. The held-out error is relative to the size of the readings. "
            "A larger law is chosen only if it is clearly better. Of laws that leave only noise, the fit to "
            "all of the data decides, and a law with a flaw gives way.",
        )
        cells = [
            [
                tag("strong", f"{size}, chosen") if law is fitted else str(size),
                "" if law.held_out_error is None else error_text(law.held_out_error),
                _equations(law),
            ]
            for size, law in laws
        ]
        yield table(["Numbers", "Held-out error", "Law"], cells)
    if alternatives := distinct_alternatives(fitted):
        yield tag("p", "These fit about as well as the chosen law, which has the remaining weight.")
        cells = [
            [f"{other.weight:.2g}", _equations(fitted.with_law(other.law, other.covariance_root))]
            for other in alternatives
        ]
        yield table(["Weight", "Law"], cells)


def _equations(fitted: Fitted) -> Html:
    lines = typeset(fitted.problem, Printout(fitted).filled(fitted.problem.statement))
    return folded(f"{len(lines)} equations", *lines) if len(lines) > _MOST_LINES else tag("div", *lines)


def _assumptions(metrics: Record, fitted: Fitted | None) -> Iterator[Html]:
    if not fitted:
        return
    if fitted.notes:
        yield bullets(fitted.notes)
    problem = fitted.problem
    facts: list[tuple[str, Iterable[object]]] = [
        ("Measured", problem.measured),
        ("Hidden", problem.hidden),
        ("Inputs", problem.forcing),
        ("Units", (f"{name} in {unit}" for name, unit in metrics.get("units", {}).items())),
    ]
    listed = [[label, text] for label, items in facts if (text := ", ".join(map(str, items)))]
    yield table([], [*listed, ["Form of the law", tag("pre", "\n".join(map(str, problem.statement)))]])


def _provenance(metrics: Record, files: Mapping[str, Path]) -> Iterator[Html]:
    commands = [record["command"] for record in (metrics.get("fit", {}), metrics) if record.get("command")]
    if commands:
        yield tag("pre", "\n".join(commands))
        yield tag("p", "Paths are relative to the folder in which the command was given.", kind="aside")
    versions = ", ".join(f"{name} {version}" for name, version in metrics["versions"].items())
    yield table([], [["Versions", versions], ["Files beside this page", ", ".join(sorted(files))]])
