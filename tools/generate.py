"""Write the editors' stub and the reference page. Run as `python -m tools.generate`."""

from pathlib import Path

from tools.reference import reference
from tools.stub import stub

ROOT = Path(__file__).resolve().parents[1]
GENERATED = {"dss_opf/__init__.pyi": stub, "docs/python/reference.md": reference}

if __name__ == "__main__":
    for name, text in GENERATED.items():
        (ROOT / name).write_text(text(), encoding="utf-8", newline="\n")
