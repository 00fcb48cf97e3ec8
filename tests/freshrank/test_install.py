"""Freshrank beside somebody's own `models.py`."""

import subprocess
import sys

from tests.harness import STILL
from tests.needs import program

OWN = "raise SystemExit('the wrong module was imported')\n"


def test_it_starts_from_a_folder_that_holds_modules_of_the_same_names(serve, tmp_path):
    for name in ("models", "store", "service", "workers"):
        (tmp_path / f"{name}.py").write_text(OWN)
    service = serve(*STILL, command=[program("freshrank")], cwd=tmp_path, env={"PYTHONPATH": "."})
    service.send({"user": "u", "item": "i"})
    assert service.retrain() == 1

    script = "import freshrank; print(*(getattr(freshrank, n).__name__ for n in freshrank.__all__))"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.split() == ["EALS", "FreshrankError", "KernelRankSVM", "OrdinalMF", "PrimalCR"]
