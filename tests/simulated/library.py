"""Build the simulated device's library against the installed torch."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import torch

KNOWN_TORCH = "2.14"
"""The library replaces parts of torch's internals, which differ from release to release."""
SOURCES = Path(__file__).parent


def why_unavailable():
    """Why the device can't be simulated here, or `None` if it can."""
    if not torch.__version__.startswith(f"{KNOWN_TORCH}."):
        return f"the simulated GPU knows torch {KNOWN_TORCH}, and this is {torch.__version__}"
    if torch.version.cuda is None or sys.platform != "linux":
        return "the simulated GPU needs a CUDA build of torch, on Linux"
    if shutil.which("g++") is None:
        return "the simulated GPU needs g++ to build itself"
    return None


def build():
    """The library's path. It is built once for each torch and each version of its sources."""
    root = Path(torch.__file__).parent
    flags = ["-std=c++20", "-O1", "-shared", "-fPIC", f"-isystem{root}/include", f"-L{root}/lib"]
    flags += [f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu"]
    sources = [path.read_text() for path in sorted(SOURCES.glob("*.[ch]*"))]
    key = hashlib.sha256(repr((sources, flags, torch.__version__)).encode()).hexdigest()[:12]
    path = SOURCES / "__pycache__" / f"device-{key}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # Other processes may be building it too.
        subprocess.run(["g++", SOURCES / "device.cpp", *flags, "-o", partial], check=True)
        partial.replace(path)
    return path
