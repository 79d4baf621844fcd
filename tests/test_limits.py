"""Under a cap on memory, work that is too large is refused before it is tried."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through /proc")

PROGRAM = """
import json, os, resource, torch
from gpytorch.kernels import MaternKernel, RBFKernel
import gpytorch_lfm as lfm
import numba

mapped = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**31, mapped + 2**31))
torch.set_default_dtype(torch.float64)

def model(n, states=1, **options):
    one = torch.ones(states, 1)
    system = lfm.LinearSystem(-torch.arange(1.0, states + 1).diag(), one, one.T)
    kernel = lfm.LatentForceKernel(system, MaternKernel(0.5), **options)
    return lfm.LatentForceGP(torch.rand(n).cumsum(0), torch.zeros(n), kernel)

def field():
    force = RBFKernel(active_dims=[0]) * RBFKernel(active_dims=[1, 2])
    heat = lfm.Heat(0.1, 0.1, [(0, 1), (0, 1)], 100)
    kernel = lfm.LatentForceKernel(heat, force, backend="state_space")
    return lfm.LatentForceGP(torch.rand(50, 3), torch.zeros(50), kernel)

fast, likelihood = {"backend": "state_space"}, lfm.log_marginal_likelihood
work = {
    "small": lambda: likelihood(model(500)),
    "dense kernel": lambda: model(1).covar_module(torch.rand(30_000)).to_dense(),
    "dense fit": lambda: lfm.fit(model(30_000)),
    "dense predict": lambda: lfm.predict(model(30_000), [1.0]),
    "dense samples": lambda: lfm.predict(model(5), torch.rand(30_000)).sample(),
    "states": lambda: likelihood(model(10, 2100, **fast)),
    "torch": lambda: likelihood(model(200_000, 200, engine="torch", **fast)),
    "compiled": lambda: likelihood(model(200_000, 200, engine="compiled", **fast)),
    "field": lambda: likelihood(field()),
}
said = {}
for name, attempt in work.items():
    try:
        attempt()
        said[name] = "done"
    except ValueError as error:
        said[name] = str(error)
print(json.dumps(said))
"""


def test_each_limit_is_refused_with_its_cure():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    said = json.loads(done.stdout)
    assert said.pop("small") == "done"
    assert "2048" in said.pop("states")
    for name, message in said.items():
        assert "GB is available" in message, name
        assert ('backend="state_space"' if "dense" in name else "fewer") in message, name
