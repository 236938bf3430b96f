"""Bundled feeders. Each is a folder that holds `<name>.dss` and `study.toml`."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names that stand for a path wherever a feeder is asked for."""
    return sorted(study.parent.name for study in _FOLDER.glob("*/study.toml"))


def script_path(name: str) -> Path:
    """The OpenDSS script of a bundled feeder."""
    return _FOLDER / name / f"{name}.dss"


def study_path(name: str) -> Path:
    """The study file of a bundled feeder."""
    return _FOLDER / name / "study.toml"
