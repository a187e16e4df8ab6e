"""Calibration in one call."""

from typing import Literal

from torchfgp._checks import require_choice
from torchfgp._parallel import require_executor
from torchfgp._types import Executor, FilePath
from torchfgp.calibration.likelihood.noise import Noise
from torchfgp.calibration.parameter_priors import Fixed, Priors
from torchfgp.calibration.plan import Discrepancies, Emulators, Likelihood, Measured, Parameters, ResponseKind
from torchfgp.calibration.posterior import OPTIMISERS, Posterior, solve
from torchfgp.calibration.problem import Problem
from torchfgp.sampling import SAMPLERS


def calibrate(
    emulator: Emulators,
    observations: Measured,
    *,
    parameters: Parameters | None = None,
    priors: Priors | None = None,
    fixed: Fixed | None = None,
    discrepancy: Discrepancies = None,
    sampler: Literal["auto", "metropolis", "tempered", "nuts", "svi", "map", "laplace"] = "auto",
    chains: int = 8,
    warmup: int | None = None,
    draws: int | None = None,
    budget: int | None = None,
    neighbors: int | None = None,
    checkpoint: FilePath | None = None,
    executor: Executor | None = None,
    seed: int = 0,
    likelihood: Likelihood = "joint",
    noise: Noise = "normal",
    response: ResponseKind = "run",
) -> Posterior:
    """Find the simulator inputs that explain the measurements, with their uncertainty.

    Ctrl-C returns the draws made so far. A result that cannot be trusted comes with a `ConvergenceWarning`.

    Args:
        emulator: A fitted emulator, or a model or function that `as_emulator` takes; or a list of them, which share
            the inputs with the same name.
        observations: An `Observations` or a list of them; for a list of emulators, a list with such an entry for each.
        parameters: The inputs to calibrate, by name or position. The others are controls, read from `Observations.x`.
            By default they are all the inputs that `x` does not name.
        priors: A dict from a parameter's name or position, a nuisance's name or a tuple of them to a Pyro distribution
            or to (low, high), in the user's units. By default a parameter is uniform over the ensemble's range.
        fixed: A dict of values at which to hold inputs or nuisances.
        discrepancy: None, "gp", another built-in basis, your own (functions, *shape) basis, "algorithm3" or a
            `Discrepancy`; for a list of emulators, one for all or a list.
        sampler: "auto", "metropolis" (the FlaGP paper's), "tempered", "nuts" or "svi"; or "map" for the mode alone and
            "laplace" for draws from a normal approximation around it.
        chains: How many chains run, as one batch; for "map" and "laplace", how many restarts.
        warmup: Steps a chain spends adapting. By default the sampler decides.
        draws: Draws a chain. By default sampling goes on until R-hat and ESS are good or the budget is spent.
        budget: Likelihood evaluations that the sampler may plan on.
        neighbors: The emulator's neighbour count while sampling; `Posterior.predict` has its own.
        checkpoint: A file that is written twice a minute. If it exists, sampling resumes from it.
        executor: A Dask client or `concurrent.futures` executor, which shares out large batches of proposals. It does
            not change the result.
        seed: Decides every random step.
        likelihood: "joint" correlates the emulator's error between experiments and outputs, and widens it until
            held-out runs are covered. "paper" is the FlaGP paper's, which does neither; "algorithm3" implies it.
        noise: The shape of the measurement noise: "normal"; "student" or a `StudentT`, for outliers; or an object of
            your own with `log_density(z)`.
        response: For a stochastic simulator, whether each experiment is one "run" with its own draw of the
            simulator's noise, or measures the "mean" over that noise.

    Returns:
        The draws, with verdicts on the sampling, on the fit, and on what limits the answer.

    Example:
        >>> posterior = calibrate(emulator, Observations(y, x=controls, sd=0.05), parameters=["decay", "level"])
        >>> print(posterior.summary())
    """
    require_choice(sampler, "sampler", (*SAMPLERS, *OPTIMISERS))
    require_executor(executor)
    problem = Problem(
        emulator,
        observations,
        parameters=parameters,
        priors=priors,
        fixed=fixed,
        discrepancy=discrepancy,
        neighbors=neighbors,
        likelihood=likelihood,
        noise=noise,
        response=response,
    )
    options = {"sampler": sampler, "chains": chains, "warmup": warmup, "draws": draws, "budget": budget, "seed": seed}
    return solve(problem, options, checkpoint, executor)
