"""The image's entry point, with a stand-in for the command and made-up processors."""

import os
import subprocess

import pytest

from tests.deploy.containers import ENTRYPOINT, write_program

OLD = "fpu sse2 sse4_2"
AVX2 = f"{OLD} avx2 fma bmi1 bmi2 f16c movbe abm"
NO_VNNI = f"{AVX2} avx512f avx512bw avx512cd avx512dq avx512vl"
VNNI = f"{NO_VNNI} avx512_vnni"
# It "compiles" by writing its target into the cache, and otherwise prints what it was given.
STAND_IN = """
if [ "$1" = compile ]; then
    mkdir -p "$NUMBA_CACHE_DIR" && echo "$NUMBA_CPU_NAME" > "$NUMBA_CACHE_DIR/compiled-$CODE"
else
    echo "$*" "${NUMBA_CPU_NAME:-host}" $(cat "$NUMBA_CACHE_DIR"/compiled-* 2>/dev/null)
fi"""


@pytest.fixture
def enter(tmp_path):
    write_program(tmp_path / "bin" / "freshrank", STAND_IN)

    def run(flags, *arguments, **variables):
        (tmp_path / "cpuinfo").write_text(f"processor\t: 0\nflags\t\t: {flags}\n")
        env = {
            "PATH": f"{tmp_path / 'bin'}{os.pathsep}{os.defpath}",
            "CPUINFO": tmp_path / "cpuinfo",
            "BAKED_KERNELS": tmp_path / "image",
            "NUMBA_CACHE_DIR": tmp_path / "kernels",
            "TMPDIR": tmp_path / "tmp",
            "CODE": "1",
        }
        command = [ENTRYPOINT, *arguments]
        result = subprocess.run(command, env=env | variables, capture_output=True, text=True)
        assert bool(result.returncode) == bool(result.stderr)
        return (result.stderr or result.stdout).strip()

    return run


@pytest.mark.parametrize(
    ("builder", "runner", "target"),
    [
        (VNNI, VNNI, "x86-64-v4"),
        (VNNI, NO_VNNI, "x86-64-v3"),
        (VNNI, OLD, "generic"),
        (AVX2, VNNI, "x86-64-v3"),
        ("", "", "generic"),
    ],
)
def test_it_takes_the_best_kernels_that_both_machines_can_run(enter, builder, runner, target):
    enter(builder, "bake", "avx512 avx2 generic")
    assert enter(runner, "serve", "--demo") == f"serve --demo {target} {target}"


def test_kernels_can_be_chosen(enter):
    enter(AVX2, "bake", "avx512 avx2 generic")
    assert enter(VNNI, "serve", KERNELS="generic") == "serve generic generic"
    assert enter(VNNI, "serve", KERNELS="native") == "serve host"
    assert enter(VNNI, "serve", KERNELS="avx512") == "serve x86-64-v4"
    assert "cannot run avx512" in enter(AVX2, "serve", KERNELS="avx512")
    assert "KERNELS must be" in enter(AVX2, "serve", KERNELS="fast")


def test_a_new_image_replaces_the_old_copy(enter, tmp_path):
    for code in "12":
        image = {"BAKED_KERNELS": tmp_path / code, "CODE": code}
        enter(OLD, "bake", "generic", **image)
        assert enter(OLD, "serve", **image) == "serve generic generic"
    assert [path.name for path in (tmp_path / "kernels").iterdir()] == ["generic-compiled-2"]


def test_it_runs_other_programs_but_no_shell_builtin(enter):
    assert enter(OLD, "sh", "-c", "echo other") == "other"
    assert enter(OLD, "export") == "export host"
    assert enter(OLD, "--version") == "--version host"


def test_a_volume_that_cannot_be_written_is_explained(enter, tmp_path):
    assert "mount a volume" in enter(OLD, "serve", TMPDIR=tmp_path / "cpuinfo" / "tmp")
