import numpy as np
import pytest
from pairs_cases import evolving, read_back

from kpde.errors import InputError
from kpde.pairs import load_pairs, make_pairs
from kpde.pairs.geometry import domains_in
from kpde.pairs.period import wraps

T, X = np.arange(8) / 2, np.array([0, 0.5, 1.5])
SHEET = np.outer(1 + X, np.cos(T)).round(3)
ODE, FIELD = evolving("t"), evolving("xt")


def saved(folder, header, *columns, separator=",", tail=""):
    rows = (separator.join(map(str, row)) for row in np.column_stack(columns))
    (folder / "a.csv").write_text("\n".join([header, *rows, tail]))
    return folder / "a.csv"


def labels(first, spelling, values, separator=","):
    return separator.join([first, *(spelling.format(value) for value in values)])


@pytest.mark.parametrize(
    "spelling",
    ["{}", "x={}", "x = {} m", "u(x={})", "u_{}cm", "X{}", "{} cm", "u @ {}", "Temp_{}m", "u_x={}"],
)
@pytest.mark.parametrize("first", ["t", "Time (s)"])
def test_a_column_for_each_position(tmp_path, first, spelling):
    read_back(load_pairs(saved(tmp_path, labels(first, spelling, X), T, SHEET.T), FIELD), SHEET, X, T)


@pytest.mark.parametrize(("first", "spelling"), [("x", "{}"), ("x\\t", "{}"), ("", "t={}"), ("x", "t{}")])
def test_a_column_for_each_time(tmp_path, first, spelling):
    read_back(load_pairs(saved(tmp_path, labels(first, spelling, T), X, SHEET), FIELD), SHEET, X, T)


def test_comsol_with_a_swept_parameter(tmp_path):
    spelled = [f"u (mol/m^3) @ t={t:g}, k_0={k}" for k in (1, 2) for t in T]
    header = "% Model:   a.mph\n% Dimension:   1\n% " + labels("X", "{}", spelled, "   ")
    path = saved(tmp_path, header, X, SHEET, 2 * SHEET, separator="   ")
    read_back(load_pairs(path, FIELD), np.array([SHEET, 2 * SHEET]), X, T)


def test_numbers_without_an_axis_get_a_question(tmp_path):
    path = saved(tmp_path, labels("", "{}", X), T, SHEET.T)
    with pytest.raises(InputError, match="columns=x or columns=t"):
        load_pairs(path, FIELD)
    read_back(load_pairs(path, FIELD, columns="x"), SHEET, X, T)
    with pytest.raises(InputError, match="columns=x if"):
        load_pairs(saved(tmp_path, "t,u1,u2,u3", T, SHEET.T), FIELD)


@pytest.mark.parametrize(
    "spelling", ["u{}", "u_{}", "run{}", "Trial {} (mV)", "u (rep {})", "run{}_u", "{}", "u"]
)
def test_a_column_for_each_run(tmp_path, spelling):
    read_back(load_pairs(saved(tmp_path, labels("t", spelling, (1, 2, 3)), T, SHEET.T), ODE), SHEET, T)


def test_runs_with_their_own_times_or_any_names(tmp_path):
    path = saved(tmp_path, "t1,u1,f1,t2,u2,f2", T, SHEET[0], -T, T, SHEET[1], T)
    pairs = load_pairs(path, evolving("t", forcing="f"))
    read_back(pairs, SHEET[:2], T)
    read_back(pairs, np.array([-T, T]), T, name="f")
    pairs = load_pairs(saved(tmp_path, "t,Ann,Bob,Cy", T, SHEET.T), ODE, columns="runs", rows="2:")
    read_back(pairs, SHEET[:, 2:], T[2:])
    assert [pair.label for pair in pairs] == ["Ann", "Bob", "Cy"]


@pytest.mark.parametrize(
    "header",
    [
        ",u",
        "Model,TDS2024\nDate,2024-01-29\nTime,10:00:00\nRecord length,8\n\nTime (s),u",
        "[Header]\nChannels,1\n[Data]\nTIME,U\ns,V",
        "",
    ],
)
def test_what_stands_around_the_numbers(tmp_path, header):
    read_back(load_pairs(saved(tmp_path, header, T, SHEET[0], tail="End of data"), ODE), SHEET[0], T)


def test_row_numbers_are_no_axis(tmp_path):
    count = np.arange(1, 9).astype(str)
    read_back(load_pairs(saved(tmp_path, '"t","u"', count, T, SHEET[0]), ODE), SHEET[0], T)
    with pytest.raises(InputError, match="or give rate"):
        load_pairs(saved(tmp_path, ",u", count, SHEET[0]), ODE)


LONG = np.linspace(0, 8, 60)
RUNS = np.array([1 / (1 + (1 / start - 1) * np.exp(-LONG)) for start in (0.2, 0.21, 0.22)])


def test_stacked_runs_are_split(tmp_path):
    read_back(make_pairs(ODE, t=np.tile(LONG, 3), u=RUNS.ravel()), RUNS, LONG)
    read_back(make_pairs(FIELD, x=X, t=[*T, *T], u=np.c_[SHEET, -SHEET]), np.array([SHEET, -SHEET]), X, T)
    shifted = make_pairs(ODE, t=[*LONG, *LONG[:20] + 0.01], u=[*RUNS[0], *2 * RUNS[1, :20]])
    assert [pair.fields["u"].points.size for pair in shifted] == [60, 20]
    text = "".join(saved(tmp_path, "t,u", LONG, run).read_text() for run in RUNS)
    (tmp_path / "a.csv").write_text(text)
    read_back(load_pairs(tmp_path / "a.csv", ODE), RUNS, LONG)


@pytest.mark.parametrize("seed", range(3))
def test_interleaved_runs_are_refused_and_repeated_readings_averaged(seed):
    rng, t = np.random.default_rng(seed), LONG.repeat(3)
    for order in (np.arange(180), rng.permutation(180)):
        with pytest.raises(InputError, match="differ as runs do"):
            make_pairs(ODE, t=t[order], u=RUNS.T.ravel()[order])
    readings = RUNS[0] + 0.02 * rng.standard_normal((3, 60))
    read_back(make_pairs(ODE, t=t, u=readings.T.ravel()), readings.mean(axis=0), LONG)


def test_two_passes_over_one_run_are_merged():
    order = np.r_[0:60:2, 1:60:2]
    read_back(make_pairs(ODE, t=LONG[order], u=RUNS[0, order]), RUNS[0], LONG)


def travelling(x, length, noise, seed=0):
    phase = 2 * np.pi * x[:, None] / length - np.linspace(0, 5, 30)
    return (
        np.sin(phase) + np.cos(3 * phase) / 2 + noise * np.random.default_rng(seed).normal(size=phase.shape)
    )


@pytest.mark.parametrize(("count", "noise"), [(16, 0), (24, 0.02), (200, 0), (64, 0.05)])
@pytest.mark.parametrize("closed", [True, False])
def test_the_period_follows_from_the_values(count, noise, closed):
    ring, x = evolving("xt", conditions=["periodic in x"]), np.linspace(1, 8.3719, count, endpoint=closed)
    u = travelling(x, 7.3719, noise)
    (domain,) = domains_in(ring, make_pairs(ring, x=x, t=np.arange(30), u=u))
    np.testing.assert_allclose(domain.widths, [7.3719, 29])
    assert count < 64 or wraps(x, [u])


@pytest.mark.parametrize("length", [1, 2 * np.pi, 60])
@pytest.mark.parametrize("closed", [True, False])
def test_without_values_the_period_is_the_rounder_length(length, closed):
    ring, x = evolving("xt", conditions=["periodic in x"]), np.linspace(0, length, 50, endpoint=closed)
    assert domains_in(ring, make_pairs(ring, x=x, t=T))[0].widths[0] == pytest.approx(length)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_walls_do_not_wrap(noise):
    x, rng = np.linspace(0, 1, 128), np.random.default_rng(0)
    for shape in (np.sin(np.pi * x), np.cos(np.pi * x), x * (1 - x) ** 2 * 7):
        assert not wraps(x, [np.outer(shape, np.exp(-LONG / 8)) + noise * rng.normal(size=(128, 60))])


def test_pairs_are_picked_by_lists_and_joined():
    pairs = make_pairs(ODE, t=T, u=SHEET)
    read_back(pairs[[2, 0]] + pairs[np.array([False, True, False])], SHEET[[2, 0, 1]], T)
    read_back([pairs[np.int64(1)]] + pairs[-1:], SHEET[1:], T)  # noqa: RUF005
    assert not pairs[[]]
    with pytest.raises(InputError, match="different fields"):
        pairs + make_pairs(evolving("t", "v"), t=T, v=T)
