"""Make `docs/report.png`, the top of the village's report: `python -m validation.report_picture`.

It needs Playwright, from the `dev` extra, and Chromium on the PATH.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dss_opf

PICTURE = Path(__file__).parents[1] / "docs" / "report.png"
WIDTH = 1200


def chromium() -> str | None:
    """The path of a Chromium or Chrome on the PATH."""
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def browser() -> Iterator[Any]:
    """A headless browser that calls nobody on its own."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=chromium(), args=flags)


def show(page: Any, folder: Path) -> None:
    """Open the report in a folder, and wait until its last figure is drawn."""
    page.goto((folder / "report.html").resolve().as_uri())
    page.wait_for_selector("body[data-drawn]", timeout=120_000)


def main() -> None:
    if not chromium():
        raise SystemExit("Install Chromium, and put it on the PATH.")
    with tempfile.TemporaryDirectory() as folder, browser() as headless:
        page = headless.new_page(viewport={"width": WIDTH, "height": 900})
        show(page, dss_opf.solve("village").write(folder))
        last = page.locator("#voltage_profile").bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"]}
        page.screenshot(path=PICTURE, full_page=True, clip=clip)
    print(f"{PICTURE.name}: {PICTURE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
