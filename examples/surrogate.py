"""The global minimum of a Gaussian process, fitted to 60 runs of a costly experiment with two settings."""

import numpy as np
import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

LENGTH, NOISE = 0.7, 1e-4


def experiment(x, y):
    return np.sin(2.5 * x) * np.cos(2 * y) + 0.1 * (x - 0.8) ** 2 + 0.08 * (y + 0.5) ** 2


def kernel(x, y, sample, exp=np.exp):
    return exp(-((x - sample[0]) ** 2 + (y - sample[1]) ** 2) / (2 * LENGTH**2))


def fit():
    """The samples, and the weight of each in the posterior mean."""
    samples = (np.arange(1, 61)[:, None] * [0.7548776662, 0.5698402910] % 1) * 5 - 2.5  # evenly spread
    covariance = np.array([kernel(*samples.T, sample) for sample in samples]) + NOISE * np.eye(len(samples))
    return samples, np.linalg.solve(covariance, experiment(*samples.T))


def mean(x, y, samples, weights, exp=np.exp):
    return sum(weight * kernel(x, y, sample, exp) for sample, weight in zip(samples, weights, strict=True))


def build(samples, weights):
    m = pyo.ConcreteModel("Gaussian process")
    m.x, m.y = pyo.Var(bounds=(-2.5, 2.5)), pyo.Var(bounds=(-2.5, 2.5))
    m.prediction = pyo.Objective(expr=mean(m.x, m.y, samples, weights, pyo.exp))
    return m


def draw(m, samples, weights, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.8), layout="constrained")
    axes, grid = figure.subplots(), np.meshgrid(*[np.linspace(-2.5, 2.5, 100)] * 2)
    figure.colorbar(axes.contourf(*grid, mean(*grid, samples, weights), 14), label="posterior mean")
    axes.plot(*samples.T, "k.", markersize=4)
    axes.plot(m.x(), m.y(), "r*", markersize=14)
    axes.set(xlabel="x", ylabel="y", title="Samples, and the global minimum")
    figure.savefig(path)


if __name__ == "__main__":
    process = fit()
    model = build(*process)
    pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(model))
    print(f"The least prediction is {model.prediction():.3f}, at ({model.x():.2f}, {model.y():.2f}).")
    try:
        draw(model, *process, "surrogate.png")
    except ImportError:
        print("Install matplotlib for the picture.")
