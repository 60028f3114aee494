"""`python -m kpde.simulation` compiles the inner loops now, so that no later fit has to wait for that."""

import numpy as np

import kpde

if __name__ == "__main__":
    decay = {"axes": {"t": [0, 1]}, "solution": {"u": ["t"]}, "equations": ["u_t = -u"]}
    kpde.fit(kpde.parse_problem(decay | {"conditions": ["u = 1 at t = 0"]})).solve(t=np.linspace(0, 1, 3))
    t = np.arange(40.0)
    kpde.discover({"t": t, "f": np.sin(t / 3), "u": np.sin(t / 3 - 1)}, inputs="f")
