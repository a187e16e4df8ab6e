"""Run one other package for benchmark_peers.py, in the peers' environment: `_peers.py FOLDER PACKAGE SETTINGS_JSON`.

It reads FOLDER/data.npz, writes the predictive mean and variance to FOLDER/prediction.npz, and prints its times.
Like torchfgp, each GP package estimates its kernel on part of the runs, and predicts from the nearest of all of them
in the space that the fitted ranges scale. The network needs only torch. Each gets standardised outputs.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def fit_gpboost(x: np.ndarray, y: np.ndarray, *, kernel: str, fit_runs: int, fit_m: int, m: int) -> Predictor:
    """A Vecchia GP with a range for each input and an estimated nugget. The Matérn kernel has smoothness 5/2."""
    import gpboost

    threads = int(os.environ["OMP_NUM_THREADS"])
    options = {"cov_function": kernel, "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
    part = gpboost.GPModel(gp_coords=x[:fit_runs], num_neighbors=fit_m, num_parallel_threads=threads, **options)
    part.fit(y=y[:fit_runs])
    parameters = np.asarray(part.get_cov_pars()).ravel()
    # These predictions never use the runs' own neighbours, so the model need not spend time finding many.
    whole = gpboost.GPModel(gp_coords=x, num_neighbors=1, num_parallel_threads=threads, **options)
    whole.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=m)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        result = whole.predict(y=y, gp_coords_pred=new, cov_pars=parameters, predict_var=True, predict_response=True)
        return result["mu"], result["var"]

    return predict


def fit_dgpsi(
    x: np.ndarray, y: np.ndarray, *, kernel: str, nugget: float, fit_runs: int, fit_m: int, m: int
) -> Predictor:
    """A Vecchia GP with a range for each input."""
    import dgpsi

    np.random.seed(0)  # its ordering is random
    dgpsi.set_thread(int(os.environ["OMP_NUM_THREADS"]))
    node = dgpsi.kernel(length=np.ones(x.shape[1]), name=kernel, nugget=nugget, scale_est=True)
    model = dgpsi.gp(x[:fit_runs], y[:fit_runs, None], node, vecchia=True, m=fit_m)
    model.train()
    node.input, node.output = x, y[:, None]  # update_xy would also order every run, which prediction does not need
    return lambda new: model.predict(new, m=m)


def fit_muygpys(
    x: np.ndarray, y: np.ndarray, *, kernel: str, nugget: float, batch: int, rounds: int, fit_m: int, m: int
) -> Predictor:
    """An anisotropic MuyGPs model. Each round of L-BFGS-B is followed by a search in the newly scaled space."""
    from MuyGPyS.gp import MuyGPS
    from MuyGPyS.gp.deformation import F2, Anisotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter, VectorParameter
    from MuyGPyS.gp.kernels import RBF, Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.neighbors import NN_Wrapper
    from MuyGPyS.optimize import L_BFGS_B_optimize
    from MuyGPyS.optimize.loss import lool_fn

    def training_tensors(count: int) -> tuple[np.ndarray, ...]:
        return model.make_train_tensors(rows, lookup.get_batch_nns(rows)[0][:, :count], x, y)

    start = VectorParameter(*(Parameter(2.0, (0.1, 100.0)) for _ in x.T))
    gaussian = kernel == "rbf"
    deformation = Anisotropy(F2 if gaussian else l2, length_scale=start)
    function = RBF(deformation=deformation) if gaussian else Matern(Parameter(2.5), deformation=deformation)
    model = MuyGPS(kernel=function, noise=HomoscedasticNoise(nugget), scale=AnalyticScale())
    rows, lookup = np.arange(min(batch, len(x))), NN_Wrapper(x, fit_m)
    for _ in range(rounds):
        cross, pairs, targets, near = training_tensors(fit_m)
        model = L_BFGS_B_optimize(model, targets, near, cross, pairs, loss_fn=lool_fn, options={"maxiter": 15})
        ranges = model.get_opt_params()[1]
        lookup = NN_Wrapper(x / ranges, m)
    _, pairs, _, near = training_tensors(m)
    model = model.optimize_scale(pairs, near)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest, parts = lookup.get_nns(new / ranges)[0], []
        for block in np.array_split(np.arange(len(new)), 1 + len(new) * m * m // 200_000):  # (block, m, m, d) is held
            cross, pairs, near = model.make_predict_tensors(block, nearest[block], new, x, y)
            inner, outer = model.kernel(pairs), model.kernel(cross)
            parts.append((model.posterior_mean(inner, outer, near), model.posterior_variance(inner, outer)))
        mean, variance = (np.concatenate(column) for column in zip(*parts, strict=True))
        return mean, variance

    return predict


def fit_network(x: np.ndarray, y: np.ndarray, *, steps: int, width: int, depth: int, batch: int) -> Predictor:
    """A plain network trained by Adam. Its variance is the mean squared error at a tenth of the runs, 2,000 at most."""
    import torch

    torch.manual_seed(0)
    layers: list[torch.nn.Module] = []
    for size in [x.shape[1]] + [width] * (depth - 1):
        layers += [torch.nn.Linear(size, width), torch.nn.SiLU()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(width, 1), torch.nn.Flatten(0))
    centre = x.mean(0)
    spread = x.std(0)

    def standardised(points: np.ndarray) -> torch.Tensor:
        return torch.tensor((points - centre) / spread, dtype=torch.float32)

    inputs = standardised(x)
    targets = torch.tensor(y, dtype=torch.float32)
    held = min(2000, len(x) // 10)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=1e-2, total_steps=steps)
    for _ in range(steps):
        rows = torch.randint(held, len(x), (batch,))
        optimiser.zero_grad()
        (network(inputs[rows]) - targets[rows]).square().mean().sqrt().backward()
        optimiser.step()
        rates.step()
    network.requires_grad_(False)
    variance = float((network(inputs[:held]) - targets[:held]).square().mean())
    return lambda new: (network(standardised(new)).double().numpy(), np.full(len(new), variance))


PEERS: dict[str, Callable[..., Predictor]] = {
    "GPBoost": fit_gpboost,
    "dgpsi": fit_dgpsi,
    "MuyGPyS": fit_muygpys,
    "torch": fit_network,
}


def main() -> None:
    """Warm up on a few runs, then time one fit and one prediction."""
    folder, package, settings = Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
    with np.load(folder / "data.npz") as data:
        x, y, new = data["x"], data["y"], data["new"]
    centre, sd = y.mean(), y.std()
    y = (y - centre) / sd
    small = {name: value for name, value in {"fit_m": 5, "m": 10, "steps": 10}.items() if name in settings}
    PEERS[package](x[:60], y[:60], **settings | small)(new[:10])
    start = time.perf_counter()
    predict = PEERS[package](x, y, **settings)
    fitted = time.perf_counter()
    mean, variance = predict(new)
    times = {"fit s": fitted - start, "predict s": time.perf_counter() - fitted}
    np.savez(folder / "prediction.npz", mean=centre + sd * np.ravel(mean), variance=sd**2 * np.ravel(variance))
    print("\n" + json.dumps({"version": version(package), **times}))


if __name__ == "__main__":
    main()
