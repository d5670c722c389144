"""Fits a spatial probit with GPBoost. Prints its seconds, log likelihood, intercept, variance and range."""

import sys
import time

import gpboost
import numpy


def main(path: str) -> None:
    table = numpy.loadtxt(path, delimiter=",", skiprows=1)
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=table[:, :2].copy(),
        cov_function="exponential",
        likelihood="bernoulli_probit",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=1,
    )
    model.fit(y=table[:, 2].copy(), X=numpy.ones((len(table), 1)))
    seconds = time.perf_counter() - start
    estimates = [*numpy.ravel(model.get_coef())[:1], *numpy.ravel(model.get_cov_pars())[:2]]
    print(seconds, -model.get_current_neg_log_likelihood(), *estimates)


if __name__ == "__main__":
    main(sys.argv[1])
