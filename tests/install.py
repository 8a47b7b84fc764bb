"""Install the package as a user would, away from the checkout, and run the README's first example.

Usage: ``python tests/install.py 3.11 3.12``, with uv installed beside that Python.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYENV = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], check=True)


def interpreter(version):
    """pyenv's Python of that version, or else the version, for uv to look for."""
    return min(PYENV.glob(f"versions/{version}.*/bin/python"), default=version)


def run_example(version, requirement, folder):
    uv("venv", "--python", interpreter(version), folder / "venv")
    uv("pip", "install", "--python", folder / "venv", requirement)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (folder / "example.py").write_text(example)
    # -I ignores PYTHONPATH, so only the installed copy can be imported.
    subprocess.run([folder / "venv/bin/python", "-I", "example.py"], cwd=folder, check=True)


def main(versions):
    with tempfile.TemporaryDirectory() as dist:
        uv("build", "--out-dir", dist, ROOT)  # by way of the source distribution
        [wheel] = Path(dist).glob("*.whl")
        commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
        requirements = {"wheel": wheel, "git URL": f"git+{ROOT.as_uri()}@{commit}"}
        for version in versions:
            for kind, requirement in requirements.items():
                with tempfile.TemporaryDirectory() as folder:
                    run_example(version, requirement, Path(folder))
                print(f"The example ran from the {kind} on Python {version}.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
