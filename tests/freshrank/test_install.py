"""Freshrank beside somebody's own `models.py`."""

import ast
import re
import subprocess
import sys
import zipfile
from importlib import metadata

from tests.harness import STILL
from tests.needs import ROOT, program

OWN = "raise SystemExit('the wrong module was imported')\n"


def test_it_starts_from_a_folder_that_holds_modules_of_the_same_names(serve, tmp_path):
    for name in ("models", "store", "lists", "files", "service", "workers"):
        (tmp_path / f"{name}.py").write_text(OWN)
    service = serve(*STILL, command=[program("freshrank")], cwd=tmp_path, env={"PYTHONPATH": "."})
    service.send({"user": "u", "item": "i"})
    assert service.retrain() == 1

    script = "import freshrank; print(*(getattr(freshrank, n).__name__ for n in freshrank.__all__))"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.split() == ["EALS", "FreshrankError", "KernelRankSVM", "OrdinalMF", "PrimalCR"]


def test_a_users_own_modules_stay_theirs_whichever_is_imported_first(tmp_path):
    for name in ("models", "store"):
        (tmp_path / f"{name}.py").write_text("OWNER = 'the user'")
    script = (
        "import models, freshrank; freshrank.EALS; import store; print(models.OWNER, store.OWNER)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output == "the user the user\n"


def test_the_wheel_holds_one_package_and_declares_all_that_it_imports(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
        sources = [wheel.read(name).decode() for name in names if name.endswith(".py")]
    assert {name.partition("/")[0] for name in names if ".dist-info" not in name} == {"freshrank"}
    assert "freshrank/service/console/index.html" in names

    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    declared, homes = (
        set(map(plain, metadata.requires("freshrank"))),
        metadata.packages_distributions(),
    )
    statements = [node for source in sources for node in ast.walk(ast.parse(source))]
    imported = {node.module for node in statements if isinstance(node, ast.ImportFrom)}
    imported |= {a.name for node in statements if isinstance(node, ast.Import) for a in node.names}
    tops = {name.partition(".")[0] for name in imported} - {"freshrank", *sys.stdlib_module_names}
    assert {top for top in tops if declared.isdisjoint(map(plain, homes[top]))} == set()
