"""MkDocs hooks. The site has the repository's layout, so a link works in both."""

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel
from typer.main import get_command

from sistercube.cli import app, main

ROOT = Path(__file__).resolve().parents[2]
OTHER_PAGES = ("README.md", "CONTRIBUTING.md", "benchmarks/README.md")
HELP_MARK = "<!-- the help of each command -->"
#: Linked files of these kinds are shown as pages. Other linked files are downloads.
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}
_LINK = re.compile(r"\]\((?!https?:|#)([^)#\s]+)")


def on_files(files: Files, config: Any) -> Files:
    """Put docs/ under docs/, beside the other pages and whatever the pages link to."""
    own = [file for file in files if file.src_dir == config.docs_dir]
    paths = [Path(str(file.abs_src_path)) for file in own if file.inclusion.is_included()]
    paths += [ROOT / name for name in OTHER_PAGES]
    linked = {target for path in paths if path.suffix == ".md" for target in _targets(path)}
    for file in own:
        files.remove(file)
    for path in sorted({*paths, *linked}):
        name = path.relative_to(ROOT).as_posix()
        if path.suffix in LANGUAGES:
            text = f"# {name}\n\n````{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}````\n"
            unlisted = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, f"{name}.md", content=text, inclusion=unlisted))
        else:
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def _targets(page: Path) -> Iterator[Path]:
    paths = ((page.parent / link).resolve() for link in _LINK.findall(page.read_text("utf-8")))
    return (path for path in paths if path.is_file())


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Lead links to the pages of source files, and fill in the command line's help."""
    markdown = _LINK.sub(
        lambda link: link[0] + ".md" * (Path(link[1]).suffix in LANGUAGES), markdown
    )
    if HELP_MARK not in markdown:
        return markdown
    sections = [f"## {name}\n\n```text\n{_help(name)}```\n" for name in get_command(app).commands]
    return markdown.replace(HELP_MARK, "\n".join(sections))


def _help(command: str) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        main([command, "--help"])
    return printed.getvalue()
