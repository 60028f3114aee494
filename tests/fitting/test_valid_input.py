"""Valid input gives a model or an InputError, however badly the problem is posed."""

import numpy as np
import pytest
from problems import heat, terms

import kpde

ON_A_LINE = [
    (["u_t = P(u)"], ["u = data at t = min"], {}),
    (["u_t = P(u, t)"], ["u = 1 at t = min"], {}),
    (["u_tt = P(u, u_t)"], ["u = data at t = min", "u_t = data at t = min"], {}),
    (["P(u, u_t) = f"], ["u = 0 at t = min"], {"forcing": {"f": ["t"]}}),
    (["P(u, u_tt) = f"], ["u = data at boundary"], {"forcing": {"f": ["t"]}}),
    (["u_t = a*log(u) - exp(b*u)"], ["u = data at t = min"], {"constants": ["a", "b"]}),
    (["u_t = k*sqrt(u) + P(u)"], ["u = data at t = min"], {"constants": ["k"]}),
    (
        ["g_t = -a*g", "u_t = a*g - b*u"],
        ["g = 1 at t = min", "u = 0 at t = min"],
        {"constants": ["a", "b"], "hidden": ["g"], "solution": {"g": ["t"], "u": ["t"]}},
    ),
]
IN_A_BOX = [
    (["u_t = P(u)"], ["u_x = 0 at x = min", "u_x = 0 at x = max", "u = data at t = min"], {}),
    (["u_t = P(u, u_x)"], ["periodic in x", "u = data at t = min"], {}),
    (["u_t = D*u_xx"], ["u = 0 at x = min", "u = 0 at x = max", "u = data at t = min"], {"constants": ["D"]}),
]


def drawn(seed):
    """A problem, and readings that need have nothing to do with it."""
    rng, kinds = np.random.default_rng(seed), [*ON_A_LINE, *IN_A_BOX]
    equations, conditions, more = kinds[seed % len(kinds)]
    axes = ["x", "t"] if seed % len(kinds) >= len(ON_A_LINE) else ["t"]
    sizes = rng.choice([2, 3, 4, 7, 12] if len(axes) > 1 else [2, 3, 4, 9, 30], len(axes))
    arrays = {a: np.linspace(0, 10 ** rng.uniform(-1, 2), n) for a, n in zip(axes, sizes)}
    shape = (rng.choice([1, 1, 3]), *sizes)
    phases = sum(np.meshgrid(*(np.linspace(0, rng.uniform(1, 4), n) for n in shape), indexing="ij"))
    u = [np.sin(phases), np.exp(-phases), rng.standard_normal(shape), np.ones(shape), np.floor(phases)][
        rng.integers(5)
    ]
    u = 10 ** rng.uniform(-4, 4) * (u + rng.choice([0, 0.05]) * rng.standard_normal(shape))
    arrays["u"] = np.where(rng.uniform(size=shape) < rng.choice([0, 0, 0.3]), np.nan, u)
    arrays |= {"f": np.cos(phases)} if "forcing" in more else {}
    document = {"axes": dict.fromkeys(axes, "data"), "solution": {"u": axes}}
    return document | {"equations": equations, "conditions": conditions} | more, arrays


@pytest.mark.parametrize("seed", range(33))
def test_a_small_random_problem(seed, tmp_path):
    document, arrays = drawn(seed)
    try:
        problem = kpde.parse_problem(document)
        model = kpde.fit(problem, kpde.make_pairs(problem, **arrays))
    except kpde.InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 400
        return
    assert model.verdict.grade in ("good", "doubtful", "poor") and model.candidates()["chosen"].sum() == 1
    model.save(tmp_path / "model.npz")
    assert str(kpde.load_model(tmp_path / "model.npz")) == str(model)


def test_settings_may_be_arrays():
    problem, arrays = heat("u_t = a*u + b*u_xx", constants=["a", "b"])
    settings = {
        "smoother": kpde.Smoother(length=np.array([1.0, 2.0])),
        "solver": kpde.Solver(points=np.array([18, 12])),
    }
    model = kpde.fit(problem, kpde.make_pairs(problem, **arrays), **settings)
    assert terms(model) == pytest.approx({"a": -0.3, "b": 0.1}, rel=1e-3)
    assert settings["smoother"] == kpde.Smoother(length=[1.0, 2.0])
