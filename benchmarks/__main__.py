"""Run one benchmark: ``python -m benchmarks SUBJECT.NAME [its arguments]``."""

import ast
import runpy
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def available():
    """Return the first line of each benchmark's docstring, by its name."""
    sources = {x: x.read_text("utf-8") for x in sorted(FOLDER.glob("*/*.py"))}
    return {
        f"{path.parent.name}.{path.stem}": ast.get_docstring(ast.parse(source))
        for path, source in sources.items()
        if '__name__ == "__main__"' in source
    }


if __name__ == "__main__":
    benchmarks = available()
    name = sys.argv.pop(1) if sys.argv[1:] else None
    if name not in benchmarks:
        print(__doc__, end="\n\n")
        for known, text in benchmarks.items():
            print(f"{known:26}{text.splitlines()[0]}")
        sys.exit(0 if name is None else f"\nThere is no benchmark {name}.")
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
