"""The arguments, and how the command ends."""

import argparse
import math
import signal
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import NoReturn

import mne

from mne_kron3._cli.cohort import run_cohort
from mne_kron3._cli.demo import run_demo
from mne_kron3._cli.job import one_line
from mne_kron3._cli.reading import Recipe
from mne_kron3._version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    # A scheduler's SIGTERM should clean up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with mne.use_log_level("warning"):
            return args.run(args)
    except KeyboardInterrupt:
        print("mne-kron3: interrupted. Run it again to go on.", file=sys.stderr)
        return 130
    except (OSError, ValueError, ImportError) as error:
        print(f"mne-kron3: {one_line(error)}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _demo(args: argparse.Namespace) -> int:
    run_demo(args.out, args.seed, args.overwrite)
    return 0


def _fit(args: argparse.Namespace) -> int:
    recipe = Recipe(**{item.name: getattr(args, item.name) for item in fields(Recipe)})
    n_failed = run_cohort(
        args.files, args.out, recipe, args.overwrite, args.jobs, args.scheduler
    )
    return int(n_failed > 0)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def number(text: str) -> float:
    """Read a finite number. Argparse shows this function's name in its errors."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def fraction(text: str) -> float | str:
    """Read a number from 0 to 1, or "auto"."""
    if text != "auto" and not 0 <= float(text) <= 1:
        raise ValueError(text)
    return text if text == "auto" else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mne-kron3",
        description="The noise of MEG and EEG in space, time and trials.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit}")

    about = "Simulate EEG with a known dipole, and recover the noise and the dipole."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.set_defaults(run=_demo)
    demo.add_argument(
        "--out", type=Path, default="kron3-demo", metavar="DIR", help="(kron3-demo)"
    )
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (0)")

    about = (
        "Write the covariance, the trials' variances and a report for each recording."
    )
    fit = commands.add_parser(
        "fit",
        help=about,
        description=about,
        usage="%(prog)s FILE... --out DIR [options]",
    )
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="epochs or a recording")
    add("--out", required=True, type=Path, metavar="DIR", help="made if it is missing")
    add(
        "--shrinkage", type=fraction, metavar="X", help="for few trials: auto or 0 to 1"
    )
    for command in (demo, fit):
        command.add_argument(
            "--overwrite", action="store_true", help="replace earlier results"
        )

    names: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    seconds: dict = {"type": number, "metavar": "S"}
    hertz: dict = {"type": number, "metavar": "HZ"}
    group = fit.add_argument_group("epochs")
    cutting = group.add_mutually_exclusive_group()
    cutting.add_argument(
        "--events", **names, help="annotations, triggers or conditions"
    )
    cutting.add_argument("--duration", **seconds, help="of fixed-length epochs (1)")
    group.add_argument("--tmin", **seconds, help="start of the window (-0.2 at events)")
    group.add_argument("--tmax", **seconds, help="end of the window (0.5 at events)")

    add = fit.add_argument_group(
        "preprocessing",
        "The defaults are for recordings. Epochs are taken as they are.",
    ).add_argument
    add("--l-freq", **hertz, help="high-pass; 0 for none (0.5)")
    add("--h-freq", **hertz, help="low-pass; 0 for none (40)")
    add("--sfreq", **hertz, help="resample to this rate")
    add("--reference", choices=("average", "keep"), help="of the EEG (average)")
    add("--montage", metavar="NAME", help="one of MNE's montages, or a file")
    add("--bads", **names, help="channels to leave out")

    where = fit.add_argument_group("cohorts").add_mutually_exclusive_group()
    add = where.add_argument
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for all cores")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    return parser
