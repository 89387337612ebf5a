"""How the package is installed: by `make`, by pip, and in a container."""

import os
import platform
import re
import shutil
import sys
from pathlib import Path

import matplotlib.image
import pytest

from helpers.programs import PAGES, ROOT, python_blocks, run

pytestmark = [pytest.mark.slow, pytest.mark.complex_only]

CLEAN = {"PYTHONPATH": "", "LD_LIBRARY_PATH": ""}
OWN_PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
HAS_WHEELS = (platform.system(), platform.machine()) == ("Linux", "x86_64")


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{text}\n")
    path.chmod(0o755)


def test_the_lab_image_switches_to_complex_mode(tmp_path):
    switch = tmp_path / "dolfinx-complex-mode"
    switch.write_text("export PETSC_ARCH=complex:$NOT_SET\n")
    switch.chmod(0o755)
    command = [ROOT / "containers/complex-mode.sh", "printenv", "PETSC_ARCH"]
    assert run(tmp_path, *command, PATH=f"{tmp_path}:{os.environ['PATH']}") == "complex:\n"


def test_make_switches_the_official_image_to_complex_mode(tmp_path):
    """There, the paths of the real build come first until the switch is sourced."""
    (tmp_path / "real").mkdir()
    (tmp_path / "real/dolfinx.py").write_text("__version__, default_scalar_type = '0.11.0', float")
    switch = tmp_path / "dolfinx-complex-mode"
    switch.write_text("export PYTHONPATH= SWITCHED=yes\n")
    switch.chmod(0o755)
    probe = (
        "import mpi4py.MPI, dolfinx, os; print(os.getenv('SWITCHED'), dolfinx.default_scalar_type)"
    )
    command = f'. containers/activate.sh complex test && "$python" -c "{probe}"'
    path = f"{tmp_path}:{OWN_PATH}"
    output = run(ROOT, "bash", "-c", command, PATH=path, PYTHONPATH=str(tmp_path / "real"))
    assert re.match("yes .*complex128", output)


def test_the_dockerfiles_name_scripts_that_exist():
    for dockerfile in (ROOT / "containers").glob("Dockerfile*"):
        scripts = re.findall(r"containers/[\w-]+\.sh", dockerfile.read_text())
        assert scripts
        assert all(os.access(ROOT / script, os.X_OK) for script in scripts)


def tools_alone(folder):
    """A PATH with a shell's tools, and no Python or conda."""
    (folder / "bin").mkdir()
    for name in ("bash", "cat", "cksum", "dirname", "ln", "mkdir", "readlink", "rm", "uname"):
        (folder / "bin" / name).symlink_to(shutil.which(name))
    return str(folder / "bin")


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
@pytest.mark.parametrize(("solves", "taken"), [("0.1[01]", "0.11"), ("0.10", "0.10"), ("no", None)])
def test_conda_is_asked_for_the_newest_version_that_solves(tmp_path, tool, solves, taken):
    """This conda then breaks off, which must leave no half of an environment."""
    path = tools_alone(tmp_path)
    script(
        tmp_path / "bin" / tool,
        f"[[ $* == *fenics-dolfinx={solves}* ]] || exit 1; [[ $* == *--dry-run* ]] && exit\n"
        'mkdir env; echo "Asked for $*"; exit 1',
    )
    command = [ROOT / "containers/create-conda.sh", "env", "complex"]
    errors = run(tmp_path, *command, succeeds=False, PATH=path)
    asked = re.findall(r"--override-channels --channel conda-forge \S+=(\S+) .*=complex", errors)
    assert asked == [taken] * bool(taken)
    assert ("no complex DOLFINx 0.11" in errors) == (taken != "0.11")
    assert not (tmp_path / "env").exists()


class Checkout:
    """The script that chooses an environment, beside others that only pretend to create one."""

    def __init__(self, folder, conda_status):
        self.folder, self._path = folder, tools_alone(folder)
        script(folder / "bin/cc", "")
        script(folder / "python", 'if [[ $2 == *sys.prefix* ]]; then echo "${0%/bin/*}"; fi')
        script(folder / "containers/install.sh", 'echo "$2" >>extras')
        create = 'mkdir -p "$1/bin" && ln -s ../../python "$1/bin"'
        script(folder / "containers/create-wheels.sh", create)
        conda = f"exit {conda_status}" if conda_status else f'{create} && mkdir "$1/conda-meta"'
        script(folder / "containers/create-conda.sh", conda)
        shutil.copy(ROOT / "containers/environment.sh", folder / "containers")
        shutil.copy(ROOT / "pyproject.toml", folder)

    def choose(self, given="", succeeds=True):
        command = ["containers/environment.sh", "complex", "test"]
        output = run(self.folder, *command, succeeds=succeeds, PATH=self._path, FROM=given)
        return Path(output).parents[1].name if succeeds else output


def test_conda_comes_first_and_the_last_choice_holds(tmp_path):
    checkout = Checkout(tmp_path, 0)
    for given, kind in ("", "conda"), ("wheels", "wheels"), ("", "wheels"), ("conda", "conda"):
        assert checkout.choose(given) == f".venv-{kind}" == (tmp_path / ".venv").resolve().name
    assert (tmp_path / "extras").read_text().split() == ["test", "test,wheels"]
    assert "conda or wheels" in checkout.choose("pip", succeeds=False)


def test_the_wheels_come_only_if_conda_has_nothing(tmp_path):
    for name in "none", "broken":
        (tmp_path / name).mkdir()
    assert Checkout(tmp_path / "broken", 1).choose(succeeds=False) == ""
    checkout = Checkout(tmp_path / "none", 3)
    assert "no environment from conda" in checkout.choose("conda", succeeds=False)
    assert checkout.choose() == ".venv-wheels"


def test_a_venv_that_is_a_folder_is_used_and_never_replaced(tmp_path):
    checkout = Checkout(tmp_path, 0)
    run(tmp_path, "containers/create-wheels.sh", ".venv")
    assert [checkout.choose(given) for given in ("conda", "", "wheels")] == [
        ".venv-conda",
        ".venv",
        ".venv",
    ]


def test_an_active_dolfinx_that_does_not_serve_is_named(tmp_path):
    checkout = Checkout(tmp_path, 1)
    script(tmp_path / "bin/python3", "[[ $1 == - ]] && echo real DOLFINx 0.11.0 || echo Python")
    assert "has a real DOLFINx 0.11.0, and this needs a complex" in checkout.choose(succeeds=False)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The checkout as a git repository of its own, and its wheel."""
    folder = tmp_path_factory.mktemp("release")
    source = folder / "source"
    skipped = shutil.ignore_patterns(".*", "__pycache__", "build", "results", "*.egg-info")
    shutil.copytree(ROOT, source, ignore=skipped)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run(source, "git", *command)
    run(folder, sys.executable, "-m", "pip", "wheel", "--no-deps", source, **CLEAN)
    (wheel,) = folder.glob("*.whl")
    return source, wheel


def check_the_readme(folder, release, extras, **variables):
    """Its script draws, with the package from the wheel and then from the repository."""
    (source, wheel), python = release, folder / "env/bin/python"
    pip = [python, "-m", "pip"]
    variables |= {"NUMBA_CACHE_DIR": str(folder / "numba")}
    (folder / "readme.py").write_text(python_blocks(PAGES[0])[0])
    for name in f"{wheel}[{extras}]", f"dolfinx_oaw[{extras}] @ git+file://localhost{source}":
        run(folder, *pip, "uninstall", "--yes", "dolfinx_oaw", **CLEAN)
        run(folder, *pip, "install", "--no-compile", name, **CLEAN)
        assert "detail 2" in run(folder, python, "readme.py", **CLEAN, **variables)
        assert matplotlib.image.imread(folder / "components.png")[..., :3].std() > 0.1
        (folder / "components.png").unlink()

    # The images' own step, which must leave the DOLFINx that it finds in place.
    run(folder, source / "containers/install.sh", python, "demos", "--no-compile", **CLEAN)
    run(folder, python, "-c", "import dolfinx_oaw.maxwell, skrf", **CLEAN)
    shutil.rmtree(folder / "env")


@pytest.mark.skipif(not HAS_WHEELS or sys.version_info < (3, 12), reason="no wheels here")
def test_installing_with_the_wheels(tmp_path, release):
    said = run(tmp_path, ROOT / "containers/create-wheels.sh", "env", PATH=OWN_PATH, **CLEAN)
    assert "not the FEniCS project's" in said
    python = tmp_path / "env/bin/python"
    run(tmp_path, python, "-m", "pip", "install", "--no-deps", release[1], **CLEAN)
    refusal = run(tmp_path, python, "-c", "import dolfinx_oaw", succeeds=False, **CLEAN)
    assert "'wheels' extra" in refusal
    check_the_readme(tmp_path, release, "wheels,plot,rf")


@pytest.mark.skipif(not any(map(shutil.which, ["micromamba", "mamba", "conda"])), reason="no conda")
def test_installing_into_conda(tmp_path, release):
    """The environment is not activated, and the system's compiler and Mesa are hidden."""
    run(tmp_path, ROOT / "containers/create-conda.sh", tmp_path / "env", "complex", **CLEAN)
    hidden = {"PATH": tools_alone(tmp_path), "__EGL_VENDOR_LIBRARY_DIRS": str(tmp_path / "bin")}
    check_the_readme(tmp_path, release, "plot,rf", XDG_CACHE_HOME=str(tmp_path), **hidden)
