# Covariance models for bench/maxima.R. Each takes the strength of the signal and a rough number of rows. It gives the
# `data` that place the rows, their `sigma`, the `covariance` to fit, the `truth`, and a `random()` start.

log_uniform <- function(from, to, n = 1) exp(runif(n, log(from), log(to)))

# Half the maps are clustered.
map_sites <- function(n) {
  centres <- matrix(runif(12), 6)
  sites <- if (runif(1) < 0.5) matrix(runif(2 * n), n) else centres[sample(6, n, TRUE), ] + rnorm(2 * n, sd = 0.04)
  data.frame(e = sites[, 1], s = sites[, 2])
}

variances <- function(share) c(variance = 1 - share, nugget = share)

# `spec(sites, range, variance, nugget)` is the truth, and `shape` has the true values of any further parameters.
kernel_model <- function(spec, covariance, ranges = "range", shape = NULL, random_shape = function() NULL) {
  function(strong, n) {
    sites <- map_sites(n)
    share <- if (strong) runif(1, 0.02, 0.3) else runif(1, 0.5, 0.85)
    range <- setNames(log_uniform(0.05, 0.5, length(ranges)), ranges)
    list(
      data = sites, sigma = as.matrix(spec(sites, unname(range), 1 - share, share)), covariance = covariance,
      truth = c(variances(share), range, shape),
      random = function() {
        c(variances(runif(1, 0.01, 0.95)), setNames(log_uniform(0.01, 2, length(ranges)), ranges), random_shape())
      }
    )
  }
}

matern <- function(smoothness) function(sites, range, ...) spec_matern(sites, range, smoothness, ...)
named_kernel <- function(name) {
  kernel_model(function(sites, ...) spec_kernel(sites, name, ...), cov_kernel(~ e + s, name))
}

from_partial <- function(partial) Reduce(function(ar, last) c(ar - last * rev(ar), last), partial, numeric())

# `gaps(n)` gives the steps between rows, which fall into `groups` series.
arma_model <- function(p, q, gaps = function(n) rep(1, n), groups = 1) {
  function(strong, n) {
    data <- data.frame(id = sort(rep_len(seq_len(groups), n)), t = cumsum(gaps(n)))
    gap <- median(diff(data$t))
    coefficients <- function(low, high) {
      partial <- runif(p + q, low, high) * sample(c(-1, 1), p + q, TRUE)
      if (p > 0) partial[1] <- sign(partial[1]) * abs(partial[1])^(1 / gap)
      values <- c(from_partial(partial[seq_len(p)]), -from_partial(partial[p + seq_len(q)]))
      setNames(values, c(sprintf("ar%d", seq_len(p)), sprintf("ma%d", seq_len(q))))
    }
    truth <- if (strong) coefficients(0.4, 0.9) else coefficients(0, 0.4)
    correlations <- ARMAacf(truth[seq_len(p)], truth[p + seq_len(q)], lag.max = max(data$t))
    list(
      data = data, sigma = outer(data$id, data$id, "==") * correlations[abs(outer(data$t, data$t, "-")) + 1],
      covariance = cov_arma(p, q, ~ t | id), truth = truth, random = function() coefficients(0, 0.95)
    )
  }
}

sar_model <- function(lag) {
  function(strong, n) {
    near <- as.matrix(dist(expand.grid(seq_len(sqrt(n)), seq_len(sqrt(n))), "maximum")) == 1
    weights <- unname(near / rowSums(near))
    rho <- if (strong) sample(c(-1.3, 0.7, 0.9), 1) else runif(1, -0.4, 0.3)
    spread <- solve(diag(nrow(weights)) - rho * weights)
    list(
      data = data.frame(row = seq_len(nrow(weights))), sigma = tcrossprod(spread), covariance = cov_sar(weights, lag),
      spread = if (lag) spread, truth = c(rho = rho), random = function() c(rho = runif(1, -1.4, 0.95))
    )
  }
}

random_correlations <- function(m, df) {
  correlations <- cov2cor(crossprod(matrix(rnorm(df * m), df)))
  setNames(correlations[lower.tri(correlations)], combn(m, 2, function(pair) sprintf("rho[%d,%d]", pair[1], pair[2])))
}

models <- list(
  exponential = kernel_model(matern(0.5), cov_exponential(~ e + s)),
  matern = kernel_model(matern(1.5), cov_matern(~ e + s)),
  smoothness = kernel_model(
    matern(1), cov_matern(~ e + s, NULL), shape = c(smoothness = 1),
    random_shape = function() c(smoothness = log_uniform(0.3, 5))
  ),
  gaussian = named_kernel("gaussian"),
  spherical = named_kernel("spherical"),
  powered = kernel_model(
    function(sites, ...) spec_kernel(sites, "powered_exponential", ..., shape = 1.4),
    cov_kernel(~ e + s, "powered_exponential"),
    shape = c(power = 1.4), random_shape = function() c(power = runif(1, 0.3, 2))
  ),
  two_ranges = kernel_model(matern(0.5), cov_exponential(~ e + s, axes = 1:2), c("range1", "range2")),
  visits = function(strong, n) {
    model <- kernel_model(function(sites, ...) spec_exponential(sites$e, ...), cov_exponential(~ e | id))(strong, 2 * n)
    model$data$id <- sample(n / 2.5, 2 * n, TRUE)
    replace(model, "sigma", list(model$sigma * outer(model$data$id, model$data$id, "==")))
  },
  ar1 = arma_model(1, 0),
  ar1_spaced = arma_model(1, 0, function(n) rep(sample(5:12, 1), n), groups = 8),
  ar1_gaps = arma_model(1, 0, function(n) 1 + rgeom(n, 0.15)),
  ar2 = arma_model(2, 0, function(n) 1 + rgeom(n, 0.7)),
  ma1 = arma_model(0, 1),
  arma11 = arma_model(1, 1),
  arma21 = arma_model(2, 1),
  exchangeable = function(strong, n) {
    id <- sample(n / 4, n, TRUE, prob = rexp(n / 4) + 0.5)
    rho <- if (strong) runif(1, 0.5, 0.9) else runif(1, 0, 0.2)
    list(
      data = data.frame(id), sigma = rho * outer(id, id, "==") + diag(1 - rho, n),
      covariance = cov_exchangeable(~ 1 | id),
      truth = c(rho = rho), random = function() c(rho = runif(1, -1 / max(table(id)), 0.95))
    )
  },
  unstructured = function(strong, n) {
    truth <- random_correlations(3, if (strong) 4 else 30)
    within <- replace(diag(3), c(2, 3, 6, 4, 7, 8), truth)
    kept <- runif(3 * n) > 0.15
    list(
      data = expand.grid(visit = 1:3, id = seq_len(n))[kept, ], sigma = kronecker(diag(n), within)[kept, kept],
      covariance = cov_unstructured(~ visit | id), truth = truth, random = function() random_correlations(3, 5)
    )
  },
  sar_error = sar_model(FALSE),
  sar_lag = sar_model(TRUE),
  custom = function(strong, n) {
    sites <- map_sites(n)
    build <- function(par) list(sigma = spec_matern(sites, par[["range"]], 2.5, 1, par[["noise"]]))
    truth <- c(range = log_uniform(0.03, 0.2), noise = if (strong) 0.1 else 2)
    list(
      data = sites, sigma = as.matrix(build(truth)$sigma), truth = truth,
      covariance = cov_custom(build, c(range = 0.1, noise = 0.5), lower = c(range = 1e-3, noise = 1e-4)),
      random = function() c(range = log_uniform(0.01, 1), noise = log_uniform(0.02, 5))
    )
  },
  independent = function(strong, n) {
    random <- function() c(x = runif(1, -1, 1))
    list(data = data.frame(row = seq_len(n)), sigma = diag(n), truth = c(x = 0.5), random = random)
  }
)
