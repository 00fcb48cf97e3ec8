"""The first start compiles all that a service runs, and each kernel once."""

import fcntl
import json
import subprocess
import sys

from freshrank.models.kernels import cache
from freshrank.serve import compiled, warm
from tests.harness import STILL, run_command

VERSIONS = """
import gc, importlib, json, pkgutil
import freshrank
from freshrank.models.kernels.jit import _Kernel
from freshrank.serve import warm

for step in warm.STEPS:
    step()
for module in pkgutil.walk_packages(freshrank.__path__, "freshrank."):
    if not module.name.endswith(("__main__", "plots")):
        importlib.import_module(module.name)
kernels = [found for found in gc.get_objects() if type(found) is _Kernel]
used = [kernel for kernel in kernels if kernel.overloads or not hasattr(kernel, "inlined")]
print(json.dumps({".".join(kernel._name)[10:]: len(kernel.overloads) for kernel in used}))
"""


def test_warming_reaches_every_kernel_of_the_service_with_one_set_of_types():
    versions = json.loads(subprocess.check_output([sys.executable, "-c", VERSIONS]))
    assert len(versions) > 50
    only_for_estimators = {"models.eals.online.learn", "models.ranksvm.gram._add_products"}
    assert {name for name, count in versions.items() if count == 0} == only_for_estimators
    for_several_types = {"_opened", "read_row", "_set_spans"}
    assert {n.split(".")[-1] for n, count in versions.items() if count > 1} <= for_several_types


def test_a_cache_that_cannot_be_written_is_explained(tmp_path):
    (tmp_path / "file").touch()
    result = run_command("compile", env={"NUMBA_CACHE_DIR": str(tmp_path / "file" / "kernels")})
    assert result.returncode == 1
    assert "check NUMBA_CACHE_DIR" in result.stderr


def test_it_serves_while_another_compiles_for_the_trainer(serve, tmp_path):
    assert run_command("compile").returncode == 0
    folder, marker = tmp_path / "new" / cache.own_folder().name, compiled._marker(warm.training)
    folder.mkdir(parents=True)
    for path in cache.own_folder().iterdir():
        if not path.name.startswith(marker):
            (folder / path.name).symlink_to(path)
    with (folder / f"{marker}.draft").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        service = serve(*STILL, env={"NUMBA_CACHE_DIR": str(folder.parent)})
        service.send([{"user": "a", "item": "x"}, {"user": "b", "item": "y"}])
        assert service.recommend(user="a") == ["y"]
        # One that has given no sign of life yet is not taken for stuck.
        assert not list(service.folder.glob("run/trainer-*.pulse"))
    assert service.retrain() == 1
    assert (folder / marker).exists()
