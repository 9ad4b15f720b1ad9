"""Run a script on the simulated GPU: `python -m tests.simulated a100 train.py -c digits`."""

import argparse
import runpy
import sys

from tests.simulated import device

parser = argparse.ArgumentParser("python -m tests.simulated", description=__doc__)
parser.add_argument("model", choices=device.CAPABILITIES)
parser.add_argument("script")
parser.add_argument("arguments", nargs=argparse.REMAINDER)
args = parser.parse_args()
try:
    device.install(args.model)
except RuntimeError as error:
    parser.exit(1, f"error: {error}\n")
sys.argv = [args.script, *args.arguments]
runpy.run_path(args.script, run_name="__main__")
