"""Finding the time among the columns of a table, by their labels and by their values."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kpde.pairs.options import Options
from kpde.pairs.times import is_even, rises
from kpde.pairs.words import TIME_WORDS, hints_time, is_index, means_space, plain, timeliness

Columns = Mapping[str, np.ndarray]


def labelled_time(labels: Sequence[str], dated: Sequence[str], lines: Columns) -> str | None:
    """The column of dates, or the finest whose label surely means time."""

    def merit(label: str) -> tuple[bool, bool, int, int]:
        fineness = len(np.unique(lines[label])) if timeliness(label) == 2 and label in lines else 0
        return timeliness(label) == 3, label in dated, timeliness(label), fineness

    best = max(labels, key=merit, default=None)
    if best is None or best in dated or timeliness(best) == 3:
        return best
    # A label such as `Day length` gives way to a first column that rises, if it does not rise itself.
    steps = np.diff(lines[labels[0]])
    outranked = np.all(steps > 0) and not rises(lines[best])
    shuffled = np.all(steps == 1) and plain(best) in TIME_WORDS
    return best if timeliness(best) == 2 and (shuffled or not outranked) else None


def rising_time(
    lines: Columns, asked: Collection[str | None], options: Options
) -> tuple[str | None, list[str]]:
    """The column that rises as a time does, and comes first or has a label that hints so; and any doubt."""
    labels = list(lines)
    free = [n for n in labels if n not in asked]
    indices = [n for n in free if is_index(n) and not np.any(lines[n] % 1) and len(labels) > 2]

    def leads(label: str) -> bool:
        """Whether only an index and the settings of runs come before it. Those change where it falls."""
        line, earlier = lines[label], labels[: labels.index(label)]
        before = [lines[n] for n in earlier if n not in indices and not (n in asked and is_even(line))]
        return not any(np.any((np.diff(column) != 0) & (np.diff(line) >= 0)) for column in before)

    def merit(label: str) -> tuple[bool, bool, bool, int]:
        scheduled = is_even(lines[label]) or not np.any(4 * lines[label] % 1)
        return hints_time(label), scheduled, label not in indices, len(np.unique(lines[label])) * leads(label)

    choices = [n for n in free if rises(lines[n]) and not means_space(n)]
    choices = [n for n in choices if leads(n) or hints_time(n) or (timeliness(n) and is_even(lines[n]))]
    if (time := max(choices, key=merit, default=None)) is None or (hints_time(time) and leads(time)):
        return time, []
    remedy = f"Name the time with {options.setting('axes')}, or set {options.setting('rate')} if none is."
    for other in (n for n in choices if n != time and np.any(np.diff(np.unique(lines[n])) != 1)):
        return time, [f"'{time}' is taken for the time, though '{other}' rises too. {remedy}"]
    steps = np.diff(np.unique(lines[time][np.isfinite(lines[time])]))
    smooth = len(steps) > 10 and np.mean(np.abs(np.diff(np.log(steps))) < 0.3) > 0.9
    if smooth and not (hints_time(time) or merit(time)[1]) and np.mean(np.abs(np.diff(steps)) < 1e-9) < 0.5:
        return time, [f"'{time}' is taken for the time, though it bends as smoothly as a field. {remedy}"]
    return time, []
