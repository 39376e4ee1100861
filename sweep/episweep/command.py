"""The `episweep` command. Heavy libraries are imported only by the subcommand that needs them."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from episweep.errors import InputError
from episweep.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if arguments is None:  # The process is ours. Collecting garbage takes a fifth of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Greek letters must not end a job under an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _progress_to_stderr():
            options.action(options)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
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
    run.add_argument("--no-report", action="store_true", help="write no figures and no report.html")
    run.set_defaults(action=_run)

    show = commands.add_parser("show", help="analyse a model at its own values", allow_abbrev=False)
    show.add_argument("model", metavar="MODEL", help="a bundled model's name, or a model file")
    show.add_argument("--scenario", metavar="NAME", help="take the values of this scenario")
    show.add_argument("--latex", action="store_true", help="write LaTeX for a paper")
    show.add_argument(
        "--along",
        type=_range,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="also find the bifurcations along a parameter; give two for a regime map",
    )
    show.add_argument("--figures", type=Path, metavar="DIR", help="also save figures there")
    show.set_defaults(action=_show)

    commands.add_parser("models", help="list the bundled models").set_defaults(action=_models)
    return parser


def _run(options: argparse.Namespace) -> None:
    from episweep.study.running import run_study

    folder = options.out or Path("results", options.study.stem)
    for findings in run_study(
        options.study, folder, options.workers, options.overwrite, not options.no_report
    ):
        print(findings, end="\n\n", flush=True)
    logging.getLogger(__name__).info("wrote %s", folder / ("" if options.no_report else "report.html"))


def _range(text: str) -> tuple[str, tuple[float, float]]:
    try:
        name, ends = text.split("=")
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write it like beta=0.01:0.1") from None
    return name.strip(), (low, high)


def _show(options: argparse.Namespace) -> None:
    from episweep.model.files import load_model
    from episweep.report.notation import Latex, Plain
    from episweep.report.profile import profile

    model = load_model(options.model, options.scenario)
    notation = Latex(model) if options.latex else Plain(model)
    for paragraph in profile(model, notation, dict(options.along), options.figures):
        print(paragraph, end="\n\n", flush=True)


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
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: loggers[0].warning("warning: %s", message)
            yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
