"""A wheel holds the whole package, wherever it is built."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BESIDE = ("baselines", "conf", "data_gen")


def test_a_clone_without_symbolic_links_builds_a_whole_wheel(tmp_path):
    pytest.importorskip("setuptools", minversion="77")
    clone, expected = tmp_path / "clone", set()
    for folder in ("kpde", *BESIDE):
        assert not [path for path in (ROOT / folder).rglob("*") if path.is_symlink()]
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
        files = (file.relative_to(clone) for file in (clone / folder).rglob("*") if file.is_file())
        expected |= {("" if folder == "kpde" else "kpde/") + file.as_posix() for file in files}
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, clone)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=clone, check=True, capture_output=True)
    with zipfile.ZipFile(*clone.glob("dist/*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall(tmp_path / "site")
    run = "-m kpde.run pde=pendulum baseline=linear data.n_train=3 data.n_test=1 figures=false out=fit"
    subprocess.run([sys.executable, *run.split()], cwd=tmp_path / "site", check=True)
    assert (tmp_path / "site/fit/predictions.npz").is_file()
