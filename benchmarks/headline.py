"""Rerun the tables behind the README's speed figures, and perhaps time an earlier commit too.

python -m benchmarks.headline --data FOLDER [--against REVISION]
"""

import argparse
import subprocess
import sys

TABLES = [
    ("convolutional.coding_images", "images"),
    ("convolutional.coding_images", "small"),
    ("convolutional.coding_images", "speech"),
    ("convolutional.coding_signals",),
    ("convolutional.learning_speed", "images", "--tune"),
    ("convolutional.learning_speed", "signals"),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--against", metavar="REVISION")
    args = parser.parse_args()
    for module, *options in TABLES + [("compare", args.against)] * bool(args.against):
        print("\n##", module, *options, "\n", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{module}", *options, "--data", args.data]
        subprocess.run(command, check=True)
