"""Rewrite the table at the end of options.md from the declarations. Run by `make docs`."""

from pathlib import Path

from pyomo_sbb.options import DECLARED

PAGE = Path(__file__).with_name("options.md")
MARK = "<!-- `make docs` writes the rest of this page from pyomo_sbb/options.py. -->\n"


def page() -> str:
    lines = ["", "| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
    for name, option in DECLARED.items():
        kind, text = option.metadata["kind"], option.metadata["help"].replace("*", r"\*").replace("|", r"\|")
        takes = kind.description + ("" if kind.textual else " (Python only)")
        lines.append(f"| `{name}` | `{option.default!r}` | {takes} | {text} |")
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
