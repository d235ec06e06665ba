"""Run the README's example from the wheel, the sdist and git, each in an empty environment."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

CHECK_FILES = """
from importlib.resources import files
import sksmsn.datasets
assert "site-packages" in sksmsn.__file__, sksmsn.__file__
assert files("sksmsn").joinpath("py.typed").is_file()
for name in sksmsn.datasets.__all__:
    getattr(sksmsn.datasets, name)()
"""
WITH_MATPLOTLIB = """
from sksmsn.plotting import plot_healy
assert plot_healy(model).lines
"""
WITHOUT_MATPLOTLIB = """
try:
    from sksmsn.plotting import plot_healy
    plot_healy(model)
except ImportError as error:
    assert "sksmsn[plot]" in str(error), error
else:
    raise AssertionError("matplotlib was installed without being asked for")
"""


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        sources = {
            "wheel": (next(folder.glob("*.whl")), WITHOUT_MATPLOTLIB),
            "sdist": (next(folder.glob("*.tar.gz")), WITHOUT_MATPLOTLIB),
            "git": (f"sksmsn[plot] @ git+{ROOT.as_uri()}", WITH_MATPLOTLIB),
        }
        for label, (source, plotting) in sources.items():
            # Old releases of pip reject a git+file URL with no host.
            venv.create(folder / label, with_pip=True, upgrade_deps=label == "git")
            python = [folder / label / "bin" / "python", "-I"]
            subprocess.run([*python, "-m", "pip", "install", "--quiet", source], check=True)
            code = example + CHECK_FILES + plotting
            subprocess.run([*python, "-c", code], check=True, cwd=folder)
            print(f"{label}: ok", flush=True)


if __name__ == "__main__":
    main()
