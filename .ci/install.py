"""Install the committed package into clean environments, and run the main job in each.

The environments lie outside the checkout and hold only the required dependencies:

    wheel    a wheel built here, with the newest dependencies
    git      this repository's URL
    lowest   the wheel, with every dependency at its declared lower bound (needs Python 3.11)
    newest   the wheel, on the interpreter given as --newest-python
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CHECKS = ("wheel", "git", "lowest", "newest")


def run(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(list(map(str, command)), cwd=folder, env=environment, check=True)


def build_wheel(clone, folder):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", clone, folder=folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


def check_contents(wheel, clone):
    """The wheel is pure Python, and holds the whole package and nothing else."""
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for path in (clone / "sklearn_csc").rglob("*") if path.is_file())
    expected = {path.relative_to(clone).as_posix() for path in files}
    expected |= {"sklearn_csc/py.typed", "sklearn_csc/datasets/natural_dictionary.npy"}
    if packed != expected:
        sys.exit(f"The wheel and the package differ in {sorted(packed ^ expected)}.")
    suffixes = {Path(name).suffix for name in packed}
    if not wheel.name.endswith("-py3-none-any.whl") or suffixes != {".py", ".typed", ".npy"}:
        sys.exit(f"{wheel.name} is not pure Python: it holds {sorted(suffixes)}.")
    print(f"{wheel.name}: {len(packed)} files, {wheel.stat().st_size // 1000} kB", flush=True)


def lowest_versions(clone):
    project = tomllib.loads((clone / "pyproject.toml").read_text())["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def check_install(python, requirements, job, folder):
    run(python, "-m", "venv", folder, folder=folder.parent)
    inner = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = (inner, "-m", "pip", "--disable-pip-version-check")
    run(*pip, "install", "--quiet", "--no-compile", *requirements, folder=folder)
    run(*pip, "check", folder=folder)
    run(inner, "-I", job, folder=folder)
    shutil.rmtree(folder)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=CHECKS)
    parser.add_argument("--oldest-python", default="python3.11")
    parser.add_argument("--newest-python", default="python3.13")
    options = parser.parse_args()
    pythons = {"lowest": options.oldest_python, "newest": options.newest_python}
    for check in set(options.only) & set(pythons):
        if shutil.which(pythons[check]) is None:
            parser.error(f"{pythons[check]} was not found. Give its path, or use --only.")
    with tempfile.TemporaryDirectory() as name:
        folder, clone = Path(name), Path(name, "clone")
        run("git", "clone", "--quiet", ROOT, clone, folder=folder)
        wheel = build_wheel(clone, folder)
        check_contents(wheel, clone)
        requirements = {
            "git": [f"git+{ROOT.as_uri()}"],
            "lowest": [wheel, *lowest_versions(clone)],
        }
        for check in options.only:
            print(f"== {check}", flush=True)
            python, job = pythons.get(check, sys.executable), clone / ".ci" / "main_job.py"
            check_install(python, requirements.get(check, [wheel]), job, folder / check)
    print("Passed:", ", ".join(options.only))


if __name__ == "__main__":
    main()
