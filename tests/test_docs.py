"""The code in the README, the docs and the notebooks runs, and the route is the code's."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_twostage import thresholds
from pymc_twostage.route import rules

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[] if p.parent == ROOT else pytest.mark.long) for p in PAGES],
)
def test_page_runs_without_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCK.findall(page.read_text())), names)
    assert "posterior" in dir(names["idata"]) or "posterior" in names["idata"]


@pytest.mark.long
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs_at_reduced_size(notebook):
    command = [sys.executable, ROOT / "notebooks" / "execute.py", "--small", notebook]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr[-3000:]


def test_the_routes_table_has_the_thresholds_of_the_code():
    section = (ROOT / "docs" / "route.md").read_text().split("## The route")[1].split("\n## ")[0]
    rows = [re.sub(r"`.*?`", "", row) for row in section.splitlines() if row.startswith("|")]
    stated = [[int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", row)] for row in rows]
    expected = [
        [rules.MODEST_WORK],
        [
            *(rules.MODEST_WORK, rules.LINEAR_GROUPS, rules.AMPLE_ROWS_PER_VALUE),
            *(rules.INTEGRAL_WORK, rules.WORK_OF_A_POOL),
            *(rules.MODEST_WORK, rules.LINEAR_CROSSED),
        ],
        [rules.MODEST_WORK, rules.CHEAP_WORK, rules.WORK_OF_A_VALUE],
        [rules.MODEST_WORK],
        [thresholds.FEW_VALUES],
        [rules.ROWS_PER_VALUE, rules.LARGE_WORK, rules.AMPLE_ROWS_PER_VALUE],
    ]
    assert [numbers for numbers in stated if numbers] == expected
    constants = {value for name, value in vars(rules).items() if name.isupper()}
    assert constants <= {number for numbers in stated for number in numbers}
