"""A virtual environment for each peer, made on first use: their requirements conflict with ours."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import platformdirs

from benchmarks.measuring import progress

REQUIREMENTS = {
    "numpyro": ["numpyro==0.22.0"],
    "pypomp": ["pypomp==1.2.0"],
    "particles": ["particles==0.4", "numpy<2", "numba"],
}


def python_for(peer: str) -> Path:
    folder = platformdirs.user_cache_path("pmmh-benchmarks") / peer
    python, receipt = folder / "bin" / "python", folder / "installed.txt"
    wanted = "\n".join(REQUIREMENTS[peer])
    if not receipt.exists() or receipt.read_text() != wanted:
        progress(f"Installing {peer} in {folder}")
        subprocess.run([_python_312(), "-m", "venv", "--clear", folder], check=True)
        install = [str(python), "-m", "pip", "install", "--quiet", *REQUIREMENTS[peer]]
        subprocess.run(install, check=True, stdout=sys.stderr)
        receipt.write_text(wanted)
    return python


def _python_312() -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [shutil.which("python3.12"), *pyenv.glob("versions/3.12*/bin/python")]:
        # A pyenv shim is on the PATH even when its version is not selected, and then fails.
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return str(python)
    raise SystemExit(
        "The peers need Python 3.12, which is neither on the PATH nor in pyenv. "
        "Install it, for example with `pyenv install 3.12`."
    )
