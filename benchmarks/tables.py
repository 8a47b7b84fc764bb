"""Figures as Markdown."""


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def number(value):
    """Three significant digits, or all of the whole number."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"
