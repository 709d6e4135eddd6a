import json

import numpy as np
import pytest


@pytest.fixture
def noise():
    """Makes complex noise of a given rms in each of I and Q."""

    def make(count=4000, rms=0.1, seed=0):
        values = np.random.default_rng(seed).normal(0, rms, 2 * count)
        return values.astype(np.float32).view(np.complex64)

    return make


@pytest.fixture
def pair(tmp_path):
    """Writes a SigMF pair as another program would. Keywords become `core:` keys of `global`."""

    def make(data, datatype="cf32_le", captures=(), name="x", **header):
        header = {"datatype": datatype, "version": "1.2.0"} | header
        document = {
            "global": {f"core:{key}": value for key, value in header.items()},
            "captures": [{f"core:{key}": value for key, value in c.items()} for c in captures],
            "annotations": [],
        }
        (tmp_path / f"{name}.sigmf-data").write_bytes(bytes(data))
        path = tmp_path / f"{name}.sigmf-meta"
        path.write_text(json.dumps(document))
        return path

    return make
