"""Rebuild a sweep's table and figure: `python -m kpde.report FOLDER`."""

import argparse
import sys
from pathlib import Path

from kpde.errors import InputError
from kpde.files import escape_unprintable
from kpde.report.sweep import report_sweep

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m kpde.report", description=__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's `out`")
    escape_unprintable()
    try:
        print(report_sweep(parser.parse_args().folder)[0])
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
