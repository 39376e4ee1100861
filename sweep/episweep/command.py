"""The `episweep` command. Heavy libraries are imported only by the subcommand that needs them."""

import argparse
import io
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from episweep.errors import InputError
from episweep.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Greek letters must not end a job under an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _progress_to_stderr():
            options.action(options)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except (OSError, MemoryError) as error:
        print(f"episweep: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("episweep: interrupted; finished sweeps are kept", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="episweep",
        description="Parameter sweeps and sensitivity analysis for compartmental epidemic models.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"episweep {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a study file", allow_abbrev=False)
    run.add_argument(
        "study", type=Path, metavar="STUDY", help="a TOML file that names a model and its sweeps"
    )
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (default: results/<study's name>)"
    )
    run.add_argument("--workers", type=int, metavar="N", help="threads (default: all that may be used)")
    run.add_argument("--overwrite", action="store_true", help="compute afresh, replacing whatever is there")
    run.set_defaults(action=_run)

    commands.add_parser("models", help="list the bundled models").set_defaults(action=_models)
    return parser


def _run(options: argparse.Namespace) -> None:
    from episweep.study.running import run_study

    folder = options.out or Path("results", options.study.stem)
    for findings in run_study(options.study, folder, options.workers, options.overwrite):
        print(findings, end="\n\n", flush=True)
    logging.getLogger(__name__).info("results and figures are in %s", folder)


def _models(options: argparse.Namespace) -> None:
    from episweep.model.files import bundled_models, load_model

    for name in bundled_models():
        model = load_model(name)
        print(f"{name:<16}{model.title}\n{'':<16}scenarios: {', '.join(model.scenarios)}")


@contextmanager
def _progress_to_stderr() -> Iterator[None]:
    handler = logging.StreamHandler(sys.stderr)
    loggers = [logging.getLogger(package) for package in ("episweep", "episweep_kernels")]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
