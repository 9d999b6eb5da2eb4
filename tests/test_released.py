"""Released calls keep their meaning.

`released.json` is the record. After adding to the API, extend it with
`python tests/test_released.py`. Its diff should then show only additions.
"""

import importlib
import inspect
import json
from pathlib import Path

RECORD = Path(__file__).with_name("released.json")
MODULES = ["", ".datasets", ".guarantees", ".operators", ".plot", ".preprocessing", ".restoration"]


def signatures():
    found = {}
    for module in (importlib.import_module(f"sklearn_csc{suffix}") for suffix in MODULES):
        for name in module.__all__:
            arguments = inspect.signature(getattr(module, name)).parameters.values()
            found[f"{module.__name__}.{name}"] = " ".join(
                {each.KEYWORD_ONLY: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
                + each.name
                + ("" if each.default is each.empty else f"={each.default!r}".replace(" ", ""))
                for each in arguments
            )
    return found


def test_released_calls_still_mean_the_same():
    now = signatures()
    for name, released in json.loads(RECORD.read_text()).items():
        old, new = released.split(), now[name].split()
        positional = [argument for argument in old if not argument.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in argument for argument in set(new) - set(old)), name


if __name__ == "__main__":
    RECORD.write_text(json.dumps(signatures(), indent=1) + "\n")
