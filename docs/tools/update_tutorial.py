"""Follow the tutorial, and put today's output and pictures into it.

    python docs/tools/update_tutorial.py

It needs Playwright and Chromium. Afterwards, check that the prose still tells what they show.
"""

import io
import re
import shlex
import shutil
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from sistercube.cli import main

DOCS = Path(__file__).resolve().parents[1]
PAGE = DOCS / "tutorial.md"
#: A block of code, and the block of its output if there is one.
_STEP = re.compile(r"(```(sh|python)\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
#: Each picture's run, and its part of that run's report.
PICTURES = {
    "verdict-first": ("first", "#verdict"),
    "hydrograph": ("first", "#hydrograph"),
    "misses": ("first", "section:has(> h2:text('Where the band missed'))"),
    "verdict-second": ("second", "#verdict"),
    "forecast": ("outlook", "#forecast figure"),
}


def follow(page: str) -> str:
    """Run a page's code in the current folder, and give the page with what the code printed."""
    names: dict[str, object] = {}

    def run(step: re.Match[str]) -> str:
        block, language, code, shown = step.groups()
        with redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(code, names)
            elif main(shlex.split(code)[1:]) != 0:
                raise RuntimeError(f"the tutorial's command failed: {code}")
        output = printed.getvalue().strip().replace(str(Path.cwd()), "…")
        return f"{block}\n```text\n{output}\n```\n" if shown else block

    return _STEP.sub(run, page)


def take_pictures() -> None:
    from PIL import Image
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 900, "height": 900}, device_scale_factor=1.5)
        for name, (run, part) in PICTURES.items():
            tab.goto(Path(run, "report.html").resolve().as_uri(), wait_until="networkidle")
            picture = Image.open(io.BytesIO(tab.locator(part).first.screenshot())).convert("RGB")
            small = picture.quantize(128, Image.Quantize.FASTOCTREE)
            small.save(DOCS / "images" / f"tutorial-{name}.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        PAGE.write_text(follow(PAGE.read_text("utf-8")), "utf-8")
        take_pictures()
