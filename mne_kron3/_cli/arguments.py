"""The command's arguments."""

import argparse
import math
import os
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

import mne

from mne_kron3._cli.study.question import KINDS
from mne_kron3._version import __version__

# An abbreviation means the oldest option that it fits, so that it keeps its meaning.
_OLDER_OPTIONS = (
    *("--duration", "--montage", "--reference", "--events", "--bads", "--overwrite"),
    "--floor",
)
_MOST_EPOCHS = 10**6


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = (x.partition("=") for x in (sys.argv[1:] if args is None else args))
        args = []
        for head, sign, value in words:
            # Argparse takes "-1e-1" and "-200ms" for options, and misses the value.
            if args[-1:] in (["--tmin"], ["--tmax"]) and re.match(r"-[\d.]", head):
                head = f"{args.pop()}={head}"
            if re.fullmatch(r"--[a-z]+", head) and head != "--o":
                head = next((x for x in _OLDER_OPTIONS if x.startswith(head)), head)
            args.append(head + sign + value)
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def number(text: str) -> float:
    """Read a finite number. Argparse shows this function's name in its errors."""
    if not math.isfinite(value := float(text.replace("−", "-"))):
        raise ValueError(text)
    return value


def fraction(text: str) -> float | str:
    """Read a number from 0 to 1, or "auto"."""
    if (text := text.lower()) != "auto" and not 0 <= float(text) <= 1:
        raise ValueError(text)
    return text if text == "auto" else float(text)


def index(text: str) -> int:
    """Read a whole number from 0."""
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def indices(text: str) -> tuple[str | None, list[int]]:
    """Read such numbers and ranges such as 4-9, perhaps after a recording's "NAME:"."""
    name, colon, numbers = text.rpartition(":")
    found: list[int] = []
    for word in numbers.replace(",", " ").split():
        first, dash, last = word.partition("-")
        span = range(index(first), index(last if dash else first) + 1)
        if not 0 < len(span) <= _MOST_EPOCHS:
            raise ValueError(text)
        found += span
    return name if colon else None, found


def rank(text: str) -> str | dict[str, int]:
    """Read "info", "full", or ranks such as "meg=69,eeg=58"."""
    if (text := text.lower().strip()) in ("info", "full"):
        return text
    kinds = "|".join(["meg", *mne.channel_indices_by_type(mne.create_info(1, 1.0))])
    if not re.fullmatch(rf"(({kinds})=[1-9]\d*[, ]*)+", text):
        raise argparse.ArgumentTypeError(
            f"expected info, full, or ranks such as meg=69,eeg=58; got {text!r}"
        )
    return {kind: int(x) for kind, x in re.findall(r"([a-z_]+)=(\d+)", text)}


def path(text: str) -> Path:
    """Read a path, in which the shell may have left a tilde."""
    return Path(os.path.expanduser(text))  # noqa: PTH111


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of both commands."""
    parser = _Parser(
        prog="mne-kron3",
        description="The noise of MEG and EEG in space, time and trials.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{demo,fit}"
    )

    about = "Simulate EEG, and recover its noise, an effect and a dipole."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "--out", type=Path, default="kron3-demo", metavar="DIR", help="(kron3-demo)"
    )
    demo.add_argument("--seed", type=index, default=0, help="of the simulation (0)")

    about = (
        "Write the covariance and a report for each recording, and any effects of the "
        "subjects and their group."
    )
    fit = commands.add_parser(
        "fit",
        help=about,
        description=about,
        usage="%(prog)s {FILE... | BIDS_ROOT} --out DIR [options]",
    )
    add = fit.add_argument
    about = "epochs, a recording, or a BIDS folder"
    add("files", nargs="+", type=path, metavar="FILE", help=about)
    add("--out", required=True, type=path, metavar="DIR", help="made if it is missing")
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
    about = "of events.tsv or the metadata, that names the conditions (trial_type)"
    group.add_argument("--event-column", metavar="COLUMN", help=about)
    group.add_argument("--tmin", **seconds, help="start of the window (-0.2 at events)")
    group.add_argument("--tmax", **seconds, help="end of the window (0.5 at events)")
    counted: dict = names | {"type": indices, "metavar": "N"}
    about = "epochs to leave out, as in 0 7 20-24; of one recording, NAME:0,7"
    group.add_argument("--drop", **counted, help=about)

    about = "Any of these gives each subject's effects, and the group's."
    add = fit.add_argument_group("effects", about).add_argument
    repeated: dict = {"action": "append", "default": []}
    add("--contrast", **repeated, metavar="TEXT", help='as in "target - standard"')
    about = (
        f"channels, start and end, as in Pz 0.3 0.5; then perhaps {', '.join(KINDS)}"
    )
    add("--measure", **repeated, nargs="+", metavar="WORD", help=about)
    add("--baseline", **seconds, nargs=2, help="its start and end, as in -0.2 0")
    add("--formula", metavar="TEXT", help='for covariates, as in "~ condition + rt"')
    about = "fit the continuous data, to separate responses that overlap"
    add("--overlap", action="store_true", help=about)

    add = fit.add_argument_group(
        "preprocessing",
        "The defaults are for recordings. Epochs are taken as they are.",
    ).add_argument
    add("--l-freq", **hertz, help="high-pass; 0 for none (0.5)")
    add("--h-freq", **hertz, help="low-pass; 0 for none (40)")
    add("--sfreq", **hertz, help="resample to this rate")
    about = "of the EEG (average)"
    add("--reference", type=str.lower, choices=("average", "keep"), help=about)
    add("--montage", metavar="NAME", help="one of MNE's montages, or a file")
    add("--bads", **names, help="channels to leave out; of one recording, NAME:Fz,Cz")
    add("--picks", **names, help="channels or types to fit (all data channels)")

    add = fit.add_argument_group("noise model").add_argument
    about = "(kronecker for the covariance, components for effects)"
    add("--model", type=str.lower, choices=("kronecker", "components"), help=about)
    add("--shrinkage", type=fraction, metavar="X", help="for few trials: auto, 0 to 1")
    add("--rank", type=rank, help="info, full, or as in meg=69,eeg=58 (detected)")
    add("--floor", type=number, metavar="X", help="under the spectrum (0.001)")
    add("--tol", type=number, metavar="X", help="of the convergence (0.0001)")
    add("--max-iter", type=int, metavar="N", help="the most sweeps (200)")

    add = fit.add_argument_group("BIDS", "Which recordings of a folder.").add_argument
    labels: dict = names | {"metavar": "LABEL"}
    for name in ("--subject", "--session", "--task"):
        add(name, **labels, help="(all)")

    where = fit.add_argument_group("cohorts").add_mutually_exclusive_group()
    add = where.add_argument
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for all cores")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    return parser
