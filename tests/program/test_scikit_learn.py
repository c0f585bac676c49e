"""The program's class weights and probabilities, against scikit-learn's."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, make_classification
from sklearn.linear_model import LogisticRegression

PROGRAM = Path(os.environ.get("CACUTE_PROGRAM", Path(__file__).parents[2] / "build/cacute"))
ROWS = 900
L2 = 1e-3

pytestmark = [
    pytest.mark.program,
    pytest.mark.skipif(not PROGRAM.exists(), reason="the program is not built"),
]


def cacute(*arguments):
    command = [PROGRAM, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("labels", [(1, -1), (10, -1, 1, 2)])
@pytest.mark.parametrize("weights", [None, "balanced", {-1: 7.5}, {1: 0.1, -1: 3}])
def test_probabilities_are_those_of_logistic_regression(labels, weights, tmp_path):
    shares = [0.5 / len(labels)] * len(labels)
    shares[0] += 0.5
    x, classes = make_classification(
        ROWS, 8, n_informative=5, n_classes=len(labels), weights=shares, random_state=0
    )
    y = np.array(labels)[classes]
    data, model = tmp_path / "data", tmp_path / "model"
    dump_svmlight_file(x, y, str(data))
    items = [f"{key}={weights[key]}" for key in weights] if isinstance(weights, dict) else [weights]
    flags = [flag for item in items if item for flag in ("--class-weight", item)]
    cacute("train", "--data", data, "--l2", L2, "--steps", 1000, "--save", model, *flags)

    peer = LogisticRegression(
        C=1 / (L2 * ROWS),
        class_weight=weights,
        fit_intercept=False,
        solver="newton-cholesky",
        tol=1e-12,
    ).fit(x, y)
    predict = ["predict", "--model", model, "--data", data, "--probabilities"]
    result = json.loads(cacute(*predict, "--json"))
    assert result["labels"] == peer.classes_.tolist()
    assert result["predictions"] == peer.predict(x).tolist()
    np.testing.assert_allclose(result["probabilities"], peer.predict_proba(x), atol=1e-7)

    header, *lines = cacute(*predict).splitlines()
    assert header.split() == ["labels", *map(str, peer.classes_)]
    expected = np.column_stack([result["predictions"], result["probabilities"]])
    np.testing.assert_array_equal(np.loadtxt(lines), expected)
