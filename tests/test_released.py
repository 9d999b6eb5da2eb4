"""Released calls keep their meaning.

`released.json` is the record. After adding to the API, extend it with
`python tests/test_released.py`. Its diff should then show only additions.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from helpers.subjects import ESTIMATORS, X, changed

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


def fitted_state(name):
    fitted = changed(name).fit(X)
    return " ".join(sorted(vars(fitted).keys() - fitted.get_params().keys()))


def test_released_calls_still_mean_the_same():
    now = signatures()
    for name, released in json.loads(RECORD.read_text())["signatures"].items():
        old, new = released.split(), now[name].split()
        positional = [argument for argument in old if not argument.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in argument for argument in set(new) - set(old)), name


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_fitted_state_is_that_of_stored_estimators(name):
    assert fitted_state(name) == json.loads(RECORD.read_text())["state"][name]


if __name__ == "__main__":
    record = {
        "signatures": signatures(),
        "state": {name: fitted_state(name) for name in ESTIMATORS},
    }
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
