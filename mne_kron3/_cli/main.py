"""The command, and how it ends."""

import argparse
import signal
import sys
from collections.abc import Sequence
from dataclasses import fields

import mne

from mne_kron3._cli.arguments import make_parser
from mne_kron3._cli.channels import read_montage
from mne_kron3._cli.cohort import Cohort, check_one_task, find_sources, is_data_set
from mne_kron3._cli.demo import run_demo
from mne_kron3._cli.exclusions import Exclusions
from mne_kron3._cli.folder import Folder
from mne_kron3._cli.recipe import Recipe, UsageError
from mne_kron3._cli.study.question import Question, Window
from mne_kron3._cli.study.results import Study
from mne_kron3._cli.wording import one_line


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    # A scheduler's SIGTERM should clean up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with mne.use_log_level("warning"):
            return _demo(args) if args.command == "demo" else _fit(args)
    except KeyboardInterrupt:
        print("mne-kron3: interrupted. Run it again to go on.", file=sys.stderr)
        return 130
    except (OSError, ValueError, ImportError) as error:
        print(f"mne-kron3: {one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _demo(args: argparse.Namespace) -> int:
    run_demo(args.out, args.seed, args.overwrite)
    return 0


def _fit(args: argparse.Namespace) -> int:
    options = {item.name: getattr(args, item.name) for item in fields(Recipe)}
    exclusions = Exclusions(options.pop("drop"), options.pop("bads"))
    options["model"] = args.model or Recipe.model
    recipe = Recipe(**options)
    question = Question(
        contrasts=list(dict.fromkeys(text.strip() for text in args.contrast)),
        windows=[Window.parse(words) for words in args.measure],
        baseline=args.baseline,
        formula=args.formula,
        overlap=args.overlap,
        model=args.model or Question.model,
        session=args.session,
    )
    if args.jobs == 0:
        raise UsageError("--jobs must be a number of processes, or -1 for all cores.")
    if recipe.montage is not None:
        read_montage(recipe.montage)
    labels = {name: getattr(args, name) for name in ("subject", "session", "task")}
    sources = find_sources(args.files, labels)
    derivative = any(map(is_data_set, args.files))
    if question.is_asked and derivative and not args.task:
        check_one_task(list(sources))
    folder = Folder(
        args.out,
        list(sources),
        recipe,
        exclusions,
        overwrite=args.overwrite,
        derivative=derivative,
    )
    study = Study(folder, list(sources), question) if question.is_asked else None
    return int(not Cohort(sources, folder, args.jobs, args.scheduler).run(study))
