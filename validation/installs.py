"""Install from a wheel and from a local git URL, and write a full report outside the checkout.

Run as `python -m validation.installs`. The git URL installs the last commit.
"""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check_types(python: Path, folder: Path) -> None:
    """Raise unless mypy sees the keywords and the results' types in what this Python installed."""
    program = shutil.copy(ROOT / "validation/typed_program.py", folder)
    mypy = [sys.executable, "-m", "mypy", "--python-executable", python]
    flags = ["--ignore-missing-imports", "--warn-unused-ignores"]
    subprocess.run([*mypy, *flags, program], check=True, cwd=folder)


def main() -> None:
    """Raise if either install fails to solve the village."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "env", with_pip=True)
        scripts = folder / "env" / ("Scripts" if sys.platform == "win32" else "bin")
        pip = [scripts / "python", "-m", "pip", "--quiet"]
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
        for kind, source in {
            "wheel": next(folder.glob("*.whl")),
            "git": f"git+{ROOT.as_uri()}",
        }.items():
            subprocess.run([*pip, "install", source], check=True, cwd=folder)
            command = [scripts / "dss-opf", "solve", "village", "--quiet", "--out", kind]
            subprocess.run(command, check=True, cwd=folder)
            summary = json.loads((folder / kind / "summary.json").read_text(encoding="utf-8"))
            page = (folder / kind / "report.html").read_text(encoding="utf-8")
            if not summary["validation"]["passed"] or "Plotly" not in page:
                raise SystemExit(
                    f"The {kind} install did not write a confirmed result and a report."
                )
            check_types(scripts / "python", folder)
            print(f"Installed from {kind}: the village is {summary['status']}, with a report.")
            subprocess.run([*pip, "uninstall", "--yes", "dss-opf"], check=True, cwd=folder)


if __name__ == "__main__":
    main()
