"""The image's entry point, with a stand-in for the command."""

import os
import subprocess

import pytest

from tests.deploy.containers import ENTRYPOINT, write_program


@pytest.fixture
def enter(tmp_path):
    write_program(tmp_path / "bin" / "freshrank", 'echo "$*" "${FRESHRANK_KERNELS:-best}"')

    def run(*arguments, **variables):
        env = {"PATH": f"{tmp_path / 'bin'}{os.pathsep}{os.defpath}", "TMPDIR": tmp_path / "tmp"}
        command = [ENTRYPOINT, *arguments]
        result = subprocess.run(command, env=env | variables, capture_output=True, text=True)
        assert bool(result.returncode) == bool(result.stderr)
        return (result.stderr or result.stdout).strip()

    return run


def test_kernels_can_be_chosen(enter):
    assert enter("serve", "--demo", KERNELS="generic") == "serve --demo generic"


def test_it_runs_other_programs_but_no_shell_builtin(enter):
    assert enter("sh", "-c", "echo other") == "other"
    assert enter("export") == "export best"
    assert enter("--version") == "--version best"


def test_a_volume_that_cannot_be_written_is_explained(enter, tmp_path):
    assert "mount a volume" in enter("serve", TMPDIR=tmp_path / "bin" / "freshrank" / "tmp")
