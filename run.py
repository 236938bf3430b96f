"""Set up a private environment on first use, then run dss-opf or its tests in it.

python run.py solve village    takes any dss-opf command
python run.py test             takes any pytest arguments
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the project with these extras, unless that was done for this pyproject.toml."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / "installed.txt"
    if PYTHON.exists() and stamp.exists() and stamp.read_text().startswith(wanted + extras):
        return
    print(f"Setting up {ENVIRONMENT}. This happens once, and takes a minute.", file=sys.stderr)
    try:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--editable", f".{extras}"], cwd=ROOT, check=True, stdout=sys.stderr)
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(
            f"The set-up failed: {error}\nCheck the network connection and that Python has its "
            "venv module (python3-venv on Debian and Ubuntu), then run this again."
        )
    stamp.write_text(wanted + extras)


def main(arguments: list) -> int:
    """Run one command in the environment."""
    if sys.hexversion < 0x030B0000:
        sys.exit("dss-opf needs Python 3.11 or later. Install it, and run this file with it.")
    if arguments[:1] == ["test"]:
        install("[dev]")
        # Many tests start Python anew, and containers often tell it to keep no bytecode.
        subprocess.call([PYTHON, "-m", "compileall", "-q", "dss_opf"], cwd=ROOT)
        workers = str(min(os.cpu_count() or 1, 4))
        return subprocess.call([PYTHON, "-m", "pytest", "-n", workers, *arguments[1:]], cwd=ROOT)
    install("")
    return subprocess.call([PYTHON, "-m", "dss_opf", *arguments])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
