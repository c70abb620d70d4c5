"""Puts a part's tables into the manual, between that part's two marker comments."""

from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"


def write_part(page: Path, name: str, body: str) -> None:
    """A part that the page lacks is added at its end."""
    start, end = f"<!-- benchmark {name} -->", f"<!-- end of benchmark {name} -->"
    text = page.read_text("utf-8")
    if start not in text:
        text += f"\n## {name.capitalize()}\n\n{start}\n{end}\n"
    before, _, rest = text.partition(start)
    page.write_text(f"{before}{start}\n\n{body.strip()}\n\n{rest[rest.index(end) :]}", "utf-8")
