"""The examples in the client's pages run."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(("page", "least"), [("client.md", 4), ("front-cache.md", 1)])
def test_examples_run(solo, monkeypatch, page, least):
    monkeypatch.setenv("DISTCACHE_CONFIG", str(solo.config))
    examples = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.S)
    assert len(examples) >= least
    for example in examples:
        exec(compile(example, page, "exec"), {})
