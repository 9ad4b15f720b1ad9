"""A command starts without the libraries that only other commands need."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = """
import sys
from deq.cli.main import main

assert not {"timm", "jsonargparse"} & set(sys.modules)
assert main(["predict", "tests/data/format1.ckpt", "docs/diagnosis.png"]) == 0
assert "jsonargparse" not in sys.modules
assert main(["--help"]) == 0
assert not {"pytorch_lightning", "torchmetrics", "sklearn", "matplotlib"} & set(sys.modules)
"""


@pytest.mark.process
def test_predict_and_help_import_nothing_of_training():
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
