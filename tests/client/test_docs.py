"""The examples in the client's page run."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "client.md"


def test_examples_run(solo, monkeypatch):
    monkeypatch.setenv("DISTCACHE_CONFIG", str(solo.config))
    examples = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)
    assert len(examples) >= 2
    for example in examples:
        exec(compile(example, str(PAGE), "exec"), {})
