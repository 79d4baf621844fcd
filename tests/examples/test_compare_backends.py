import compare_backends
import numpy as np
import torch


def test_the_backends_converge_and_only_the_dense_one_needs_quadratic_memory(tmp_path):
    torch.set_default_dtype(torch.float32)
    errors, costs = compare_backends.main(["--out", str(tmp_path)])
    errors = np.array(list(errors.values()))
    assert (np.diff(errors, axis=0) < 0).all()
    assert errors[-1].max() < 1e-6
    megabytes = {key: cost[1] for key, cost in costs.items()}
    assert megabytes["greens", 2000] > 3 * megabytes["greens", 1000] > 3 * 8
    assert megabytes["state_space", 30_000] < megabytes["greens", 2000]
    assert (tmp_path / "compare_backends.png").exists()
