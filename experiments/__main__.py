"""Write all figures of the manual, or those of some scripts, to output/figures/.

    python -m experiments [script ...]

Each script has a process of its own, one after the other. All of them take several hours. The exit
status is 1 if any has failed, as one does whose peer is not installed.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ["experiments/paper", "experiments/benchmarks", "experiments/peers", "tests/trials"]


def scripts() -> dict[str, str]:
    """The modules that can be run, by their names."""
    paths = (path for folder in FOLDERS for path in sorted((ROOT / folder).glob("*.py")))
    return {
        path.stem: ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in paths
        if '__name__ == "__main__"' in path.read_text("utf-8")
    }


def main(names: list[str]) -> int:
    modules, failed = scripts(), []
    if unknown := set(names) - set(modules):
        sys.exit(f"No script is named {', '.join(sorted(unknown))}. Choose from {list(modules)}.")
    (folder := Path("output/figures")).mkdir(parents=True, exist_ok=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    for name in names or modules:
        print(f"Writing {folder / name}.md", file=sys.stderr)
        with (folder / f"{name}.md").open("w") as file:
            run = subprocess.run(
                [sys.executable, "-m", modules[name]], stdout=file, env=environment
            )
        failed += [name] * bool(run.returncode)
    if failed:
        print(f"These failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
