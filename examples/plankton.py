"""Simulate plankton.csv: 120 days of a predator and its prey, read daily with 4% noise."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp


def slope(_: float, state: np.ndarray) -> list[float]:
    algae, rotifers = state
    return [0.3 * algae - 0.15 * algae * rotifers, 0.04 * algae * rotifers - 0.2 * rotifers]


days = np.arange(120)
true = solve_ivp(slope, (0, days[-1]), [10, 1], t_eval=days, rtol=1e-10, atol=1e-12).y
read = true * (1 + 0.04 * np.random.default_rng(0).standard_normal(true.shape))
dates = pd.date_range("2024-03-01", periods=len(days), name="date")
table = pd.DataFrame(read.T, dates, ["algae (mg/L)", "rotifers (mg/L)"])
table.to_csv(Path(__file__).with_suffix(".csv"), float_format="%.2f", lineterminator="\n")
