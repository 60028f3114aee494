"""The command line: `python -m kpde.run --help`."""

import gc
import os
import sys

import kpde
from kpde.files import escape_unprintable


def main() -> None:
    """Run a job or a sweep. A mistake in the input ends with a message, and a bug with its traceback."""
    escape_unprintable()
    try:
        _run()
    except KeyboardInterrupt:
        print("\nInterrupted. Earlier results are untouched.", file=sys.stderr)
        sys.exit(130)


def _run() -> None:
    if "--version" in sys.argv[1:]:
        print(f"kpde {kpde.__version__}")
        return
    gc.set_threshold(50_000)  # Imports and figures make many objects, and almost no garbage.
    # Imported here, so that Ctrl-C during start-up ends quietly too.
    import hydra

    from kpde.runner import sweep
    from kpde.runner.arguments import explain, quote_paths, refuse_ignored, with_multirun
    from kpde.runner.task import task

    arguments = sys.argv[1:] = quote_paths(sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and does not print them.
    try:
        refuse_ignored(arguments)
        sys.argv[1:] = with_multirun(arguments)
        with sweep.summarised():
            hydra.main("pkg://kpde.conf", "config", version_base="1.3")(task)()
    except Exception as error:
        message = explain(error, arguments)
        if message is None:
            raise
        sys.exit(f"Error: {message}")


if __name__ == "__main__":
    main()
