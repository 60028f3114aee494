"""The list of packages. Three folders that lie beside kpde/ are installed inside it."""

from setuptools import find_namespace_packages, setup

FOLDERS = {"kpde": "kpde", "kpde.baselines": "baselines", "kpde.conf": "conf", "kpde.data_gen": "data_gen"}

packages = list(FOLDERS)
for package, folder in FOLDERS.items():
    packages += [f"{package}.{name}" for name in find_namespace_packages(folder)]

setup(packages=packages, package_dir=FOLDERS)
