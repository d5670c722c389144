# The map method is forced by giving `neighbors`, and judged by the dense route, the sweep or a closed form.

cloud <- function(n, axes = 2) outer(seq_len(n), c(0.7548776662, 0.5698402910, 0.4142135624)[seq_len(axes)]) %% 1
noise <- function(n) qnorm((scatter(n, 0.3819660113) + scatter(n, sqrt(3))^2) %% 1)

# Eight tight clusters, in which every fifth site is the one before it again.
clusters <- function(n) {
  sites <- cloud(8)[seq_len(n) %% 8 + 1, ] + 0.02 * (cloud(n) - 0.5)
  sites[seq_len(n) - (seq_len(n) %% 5 == 0), ]
}

small_field <- function(nugget = 0.1) spec_exponential(cloud(200), 0.2, nugget = nugget)

# One outcome of the field, censored below `limit`.
censored_box <- function(sigma, limit = -0.3) {
  values <- drop(crossprod(chol(as.matrix(sigma)), noise(nrow(sigma))))
  list(lower = ifelse(values < limit, -Inf, values), upper = pmax(values, limit))
}

by_map <- function(f, ..., neighbors = 30, draws = 2048, threads = 1, seed = 1) {
  quietly(f(..., method = "montecarlo", control = tmvn_control(
    neighbors = neighbors, draws = draws, threads = threads, seed = seed
  )))
}

by_dense <- function(f, ..., sigma, draws = 4096) {
  quietly(f(..., sigma = as.matrix(sigma), control = tmvn_control(draws = draws, threads = 1, seed = 2)))
}

expect_on_map <- function(...) {
  expect_identical(by_map(tmvn_plan, ...)$path, "map")
}

# The two log likelihoods agree within their errors, and the map's is at most `error`.
expect_like_dense <- function(lower, upper, sigma, error, ...) {
  expect_on_map(lower, upper, sigma = sigma, ...)
  got <- by_map(tmvn_loglik, lower, upper, sigma = sigma, ...)
  expect_agree(got, by_dense(tmvn_loglik, lower, upper, sigma = sigma))
  expect_lte(attr(got, "error"), error)
}

# Each bound holds 99 times in 100, so a few of many may miss, but not by much.
expect_like_moments <- function(got, want, error) {
  for (name in c("mean", "var")) {
    misses <- abs(got[[name]] - want[[name]]) / (got$error[[name]] + want$error[[name]] + 1e-9)
    expect_lte(mean(misses > 1), 0.03, label = paste("the share missed of", name))
    expect_lte(max(misses), 2, label = paste("the worst miss of", name))
    expect_lte(max(got$error[[name]]), error, label = paste("the largest error of", name))
  }
}

expect_like_expectation <- function(got, want, error) {
  with_error <- function(x) structure(x$expectation, error = x$error[["expectation"]])
  expect_agree(with_error(got), with_error(want))
  expect_lte(got$error[["expectation"]], error)
}

expect_like_gradient <- function(got, want, tol) {
  for (name in c("mean", "lower", "upper")) {
    expect_close(attr(got, "gradient")[[name]], attr(want, "gradient")[[name]], tol)
  }
}

# The draws are distinct and in the box, and their means and variances are those of `want`.
expect_draws_of <- function(draws, lower, upper, want) {
  varies <- want$var > 0
  expect_true(all(t(draws) >= lower & t(draws) <= upper))
  expect_true(all(apply(draws[, varies], 2, anyDuplicated) == 0))
  spread <- sqrt(want$var / nrow(draws) + (want$error$mean / 2.5)^2)
  expect_lt(max((abs(colMeans(draws) - want$mean) / spread)[varies]), 4.5)
  expect_close(mean((apply(draws, 2, var) / want$var)[varies]), 1, 0.04)
}

# Probabilities and likelihoods ----

test_that("probabilities agree with the dense route", {
  for (nugget in c(0, 0.1, 2)) {
    expect_like_dense(-Inf, 0.5, small_field(nugget), 0.15)
    expect_like_dense(-1 - scatter(200), 1 + scatter(200, 0.3), small_field(nugget), 0.15)
  }
})

test_that("likelihoods agree with the dense route, with and without a nugget", {
  for (nugget in c(0, 1e-12, 1e-7, 0.1)) {
    box <- censored_box(small_field(nugget))
    expect_like_dense(box$lower, box$upper, small_field(nugget), 1)
    expect_like_dense(box$lower, box$upper, small_field(nugget), 0.05, neighbors = 120)
  }
})

test_that("clustered and repeated sites are covered", {
  field <- spec_matern(clusters(240), 0.15, nugget = 0.2)
  box <- censored_box(field)
  expect_like_dense(-Inf, 1, field, 0.1)
  expect_like_dense(box$lower, box$upper, field, 0.2)
})

test_that("a repeat without a nugget meets both of its intervals", {
  sites <- cloud(200)
  twice <- by_map(log_p, upper = rep(c(1, 0.5), c(200, 20)), sigma = spec_exponential(sites[c(1:200, 1:20), ], 0.2))
  expect_agree(twice, by_dense(log_p, upper = rep(c(0.5, 1), c(20, 180)), sigma = small_field(0)))
  expect_lte(attr(twice, "error"), 0.15)
})

test_that("each site may have its own nugget, or none", {
  field <- small_field(scatter(200) * (1:200 %% 3 > 0))
  box <- censored_box(field)
  expect_like_dense(-Inf, 0.5, field, 0.15)
  expect_like_dense(box$lower, box$upper, field, 0.15)

  # Of the sites at one place, only one is without noise.
  field <- spec_exponential(clusters(200), 0.2, nugget = 0.3 * (1:200 %% 10 > 0))
  box <- censored_box(field)
  expect_like_dense(box$lower, box$upper, field, 0.2)
})

test_that("sites on a line agree with the sweep, and sites in space with the dense route", {
  for (nugget in c(0, 0.2)) {
    line <- spec_exponential(100 * scatter(600), 2, nugget = nugget)
    expect_on_map(upper = 1, sigma = line)
    expect_covers(by_map(log_p, upper = 1, sigma = line), log_p(upper = 1, sigma = line, method = "sweep"), 0.2)
  }
  field <- spec_matern(cloud(200, 3), 0.2, nugget = 0.1)
  box <- censored_box(field)
  expect_like_dense(-Inf, 1, field, 0.2)
  expect_like_dense(box$lower, box$upper, field, 1)
})

sites <- cloud(200)
kernels <- list(
  "a range an axis" = spec_exponential(sites, c(0.05, 0.5), nugget = 0.1),
  "a matrix of ranges" = spec_matern(sites, cbind(c(0.2, 0.2), c(-0.03, 0.03)), nugget = 0.1),
  "a general smoothness" = spec_matern(sites, 0.1, 0.8, nugget = 0.1),
  "a Gaussian kernel" = spec_kernel(sites, "gaussian", 0.1, nugget = 0.1),
  "a spherical kernel" = spec_kernel(sites, "spherical", 0.3, nugget = 0.1),
  "a function of distance" = spec_kernel(sites, function(d) 1 / (1 + d^2), 0.1, nugget = 0.1),
  "a sum" = spec_matern(sites, 0.4) + 0.5 * spec_exponential(sites, 0.05, nugget = 0.2),
  "a product" = spec_matern(sites, 0.2, nugget = 0.1) * spec_exponential(1:200 %% 4, 3)
)
for (name in names(kernels)) {
  test_that(paste(name, "agrees with the dense route"), {
    skip_on_cran()
    box <- censored_box(kernels[[name]])
    expect_like_dense(-Inf, 1, kernels[[name]], 0.5)
    # Near sites screen far ones poorly under some of these kernels, so 30 neighbours leave a bias of up to 2.4.
    expect_like_dense(box$lower, box$upper, kernels[[name]], 10)
    expect_like_dense(box$lower, box$upper, kernels[[name]], 0.5, neighbors = 120)
  })
}

test_that("longitudes and latitudes agree with the dense route across the date line", {
  skip_on_cran()
  skip_if_not_installed("sf")
  places <- data.frame(lon = (340 + 40 * cloud(200)[, 1]) %% 360 - 180, lat = 50 + 39 * cloud(200)[, 2])
  field <- spec_exponential(sf::st_as_sf(places, coords = 1:2, crs = 4326), 500, nugget = 0.1)
  expect_like_dense(-Inf, 1, field, 0.15)
})

# Gradients, moments and expectations ----

test_that("gradients in bounds and in observed values agree with the dense route", {
  for (nugget in c(0, 0.1)) {
    field <- small_field(nugget)
    box <- censored_box(field)
    box$lower[box$lower == -Inf & 1:200 %% 2 == 0] <- -1.5
    box$lower[1:5] <- -Inf
    box$upper[1:5] <- Inf
    expect_like_gradient(
      by_map(tmvn_loglik, box$lower, box$upper, sigma = field, gradient = TRUE, neighbors = 60, draws = 8192),
      by_dense(tmvn_loglik, box$lower, box$upper, sigma = field, gradient = TRUE, draws = 16384), 0.03
    )
  }
})

expect_slope_of_value <- function(field, tol) {
  box <- censored_box(field)
  at <- function(step, ...) by_map(tmvn_loglik, box$lower, box$upper, step * cos(1:200), field, ..., draws = 8192)
  slope <- sum(attr(at(0, gradient = TRUE), "gradient")$mean * cos(1:200))
  expect_close(slope, (at(1e-4) - at(-1e-4)) / 2e-4, tol)
}

test_that("the gradient is the slope of the value", {
  expect_slope_of_value(small_field(0), 0.01)
  expect_slope_of_value(spec_exponential(clusters(200), 0.2, nugget = 0.3), 0.01)
})

test_that("the gradient holds where a site without noise shares its place with a noisy one", {
  expect_slope_of_value(spec_exponential(clusters(200), 0.2, nugget = 0.3 * (1:200 %% 10 > 0)), 0.01)
})

test_that("moments and predictions agree with the dense route", {
  for (field in list(small_field(0), small_field(0.2), spec_matern(clusters(200), 0.15, nugget = 0.2))) {
    box <- censored_box(field, 0.3)
    box$lower[1:200 %% 7 == 0] <- -Inf
    box$upper[1:200 %% 7 == 0] <- Inf
    got <- by_map(tmvn_moments, box$lower, box$upper, sigma = field, neighbors = 60, draws = 32768)
    expect_like_moments(got, by_dense(tmvn_moments, box$lower, box$upper, sigma = field, draws = 16384), 0.1)
    observed <- box$lower == box$upper
    expect_identical(got$mean[observed], box$lower[observed])
    expect_true(all(got$var[observed] == 0))
  }
})

test_that("moments and gradients in windows agree with the sweep", {
  skip_on_cran()
  line <- spec_exponential(cumsum(0.1 + scatter(2000)), 3)
  expect_like_moments(
    by_map(tmvn_moments, upper = 0, sigma = line, neighbors = 5, draws = 32768),
    tmvn_moments(upper = 0, sigma = line, method = "sweep"), 0.15
  )
  expect_like_gradient(
    by_map(tmvn_loglik, upper = 0, sigma = line, gradient = TRUE, neighbors = 5, draws = 4096),
    tmvn_loglik(upper = 0, sigma = line, gradient = TRUE, method = "sweep"), 0.1
  )
})

test_that("windows along a line are narrow, and leave every mean near the sweep's", {
  sigma <- spec_exponential(cumsum(0.02 + scatter(3000)), 5, nugget = 0.3)
  is_above <- sin(seq_len(3000) / 7) + noise(3000) > 0
  box <- list(lower = ifelse(is_above, 0, -Inf), upper = ifelse(is_above, Inf, 0), sigma = sigma)
  got <- do.call(by_map, c(tmvn_moments, box, draws = 8192))
  want <- do.call(tmvn_moments, box)
  expect_lt(max(abs(got$mean - want$mean) / sqrt(want$var)), 0.05)
  expect_gte(mean(abs(got$mean - want$mean) <= got$error$mean), 0.99)
})

test_that("the covariance agrees with the dense route", {
  skip_on_cran()
  lower <- c(0.3, -Inf, rep(-1, 198))
  upper <- c(0.3, Inf, rep(2, 198))
  got <- by_map(tmvn_moments, lower, upper, sigma = small_field(), cov = TRUE, draws = 16384)
  want <- by_dense(tmvn_moments, lower, upper, sigma = small_field(), cov = TRUE, draws = 16384)
  expect_close(got$cov, c(want$cov), 0.05)
  expect_close(diag(got$cov), got$var)
  expect_identical(got$cov, t(got$cov))
  expect_true(all(got$cov[1, ] == 0))
  expect_gt(min(eigen(got$cov[-1, -1], only.values = TRUE)$values), 0)
})

test_that("sums, products and plain functions agree with the sweep", {
  line <- spec_exponential(100 * scatter(300), 2, nugget = 0.2)
  lower <- c(0.5, -Inf, rep(-1.5, 298))
  upper <- c(0.5, Inf, rep(2, 298))
  agree <- function(h, error, exact = h, ...) {
    expect_like_expectation(
      by_map(tmvn_expect, lower, upper, sigma = line, h = h, ...),
      tmvn_expect(lower, upper, sigma = line, h = exact, method = "sweep"), error
    )
  }
  agree(h_sum(identity), 2)
  agree(h_sum(function(x) x > 1, breaks = 1), 1)
  agree(h_sum(function(x) x^2, at = c(1, 2, 2, 9)), 0.4)
  agree(h_product(identity, at = c(5, 238)), 0.1)
  agree(h_product(exp, at = c(1, 2, 3, 3)), 2, draws = 16384)
  agree(h_product(function(x) 1 + x / 50), 0.1)
  agree(1 - 2 * h_product(cos, at = 1:3) + h_sum(abs) / 300, 0.1)
  agree(function(x) mean(x^2), 0.02, h_sum(function(x) x^2) / 300)
})

test_that("the integral includes the determinant", {
  got <- by_map(tmvn_expect, -1, 2, sigma = small_field())
  want <- by_dense(tmvn_expect, -1, 2, sigma = small_field())
  expect_lte(abs(got$log_integral - want$log_integral), got$log_integral_error + want$log_integral_error)
  expect_lte(got$log_integral_error, 0.2)
  expect_close(log(got$integral), got$log_integral)
})

test_that("a quantile agrees with the sweep", {
  skip_on_cran()
  line <- spec_exponential(100 * scatter(200), 2, nugget = 0.2)
  for (tail in c("both", "upper")) {
    got <- by_map(tmvn_quantile, 0.9, sigma = line, tail = tail)
    expect_covers(got, tmvn_quantile(0.9, sigma = line, tail = tail, method = "sweep"), 0.05)
  }
})

# Draws ----

test_that("draws are distinct, lie in the box, agree with the moments and report their bias", {
  for (field in list(small_field(0), spec_matern(clusters(200), 0.15, nugget = 0.2))) {
    box <- censored_box(field, 1)
    box$lower[1:10] <- -Inf
    box$upper[1:10] <- Inf
    draws <- by_map(tmvn_sample, 1000, box$lower, box$upper, sigma = field)
    expect_draws_of(draws, box$lower, box$upper, by_dense(tmvn_moments, box$lower, box$upper, sigma = field))
    expect_false(attr(draws, "exact"))
    expect_true(attr(draws, "bias") > 0 && attr(draws, "bias") < 0.1)
  }
})

test_that("the bias of draws covers what few neighbours do", {
  field <- spec_matern(cloud(200), 0.15, nugget = 0.05)
  draws <- by_map(tmvn_sample, 1000, upper = 0, sigma = field, neighbors = 2)
  want <- by_dense(tmvn_moments, upper = 0, sigma = field)
  expect_lte(max(abs(colMeans(draws) - want$mean) / sqrt(want$var)), attr(draws, "bias") + 4 / sqrt(1000))
})

# Smoothness and invariance ----

# The largest fourth difference, which is of the size of any jump.
roughness <- function(values) max(abs(diff(values, differences = 4)))

test_that("a likelihood is smooth in the range", {
  for (nugget in c(0, 0.1)) {
    box <- censored_box(small_field(nugget))
    at <- function(range) {
      by_map(tmvn_loglik, box$lower, box$upper, 0, spec_exponential(cloud(200), range, nugget = nugget), draws = 512)
    }
    expect_lt(roughness(vapply(0.2 * exp(0.002 * 1:12), at, 0)), 1e-6)
  }
})

test_that("a likelihood on a grid, where distances tie, is smooth in the range and in an axis's range", {
  at <- function(range) {
    by_map(tmvn_loglik, upper = 1, sigma = spec_exponential(square(14), range, nugget = 0.1), draws = 512)
  }
  ranges <- 0.2 * exp(0.002 * -5:6)
  expect_lt(roughness(vapply(ranges, at, 0)), 1e-6)
  expect_lt(roughness(vapply(ranges, function(range) at(c(0.2, range)), 0)), 1e-6)
})

test_that("a likelihood is smooth in the range while the neighbours adapt", {
  skip_on_cran()
  field <- function(range) spec_exponential(cloud(1500), range, nugget = 0.1)
  at <- function(range) by_map(tmvn_loglik, upper = 1, sigma = field(range), neighbors = NULL, draws = 512)
  expect_on_map(upper = 1, sigma = field(0.1), neighbors = NULL, draws = 512)
  expect_lt(roughness(vapply(0.1 * exp(0.002 * 1:7), at, 0)), 1e-6)
})

test_that("results have the same bits on any number of threads", {
  skip_on_cran()
  field <- spec_matern(clusters(500), 0.1, nugget = 0.2 * (1:500 %% 50 > 0))
  box <- censored_box(field, 0.5)
  answers <- function(threads) {
    ask <- function(f, ...) by_map(f, ..., neighbors = 15, draws = 512, threads = threads)
    list(
      ask(tmvn_loglik, box$lower, box$upper, sigma = field, gradient = TRUE),
      ask(tmvn_moments, box$lower, box$upper, sigma = field),
      ask(tmvn_expect, upper = 1, sigma = field, h = h_sum(identity) + h_product(cos, at = 1:2)),
      ask(tmvn_sample, 40, box$lower, box$upper, sigma = field),
      ask(tmvn_moments, upper = 1, precision = lattice_precision(25))
    )
  }
  one <- answers(1)
  expect_identical(answers(2), one)
  expect_identical(answers(3), one)
})

test_that("the order of the sites and the units do not matter", {
  box <- censored_box(small_field())
  plain <- by_map(tmvn_loglik, box$lower, box$upper, sigma = small_field())
  k <- order(scatter(200))
  permuted <- spec_exponential(cloud(200)[k, ], 0.2, nugget = 0.1)
  expect_agree(by_map(tmvn_loglik, box$lower[k], box$upper[k], sigma = permuted), plain)
  for (unit in 2^c(-200, -20, 20, 200)) {
    field <- spec_exponential(unit * cloud(200), 0.2 * unit, unit^2, 0.1 * unit^2)
    scaled <- by_map(tmvn_loglik, unit * (box$lower + 3), unit * (box$upper + 3), 3 * unit, field)
    expect_close(scaled + sum(box$lower == box$upper) * log(unit), plain, 1e-8)
    expect_close(attr(scaled, "error"), attr(plain, "error"), 1e-6)
  }
})

# Sparse precisions ----

test_that("a sparse precision agrees with the dense route", {
  skip_on_cran()
  precision <- lattice_precision(18)
  sigma <- solve(as.matrix(precision))
  lower <- ifelse(1:324 %% 9 == 0, sin(1:324) / 2, -Inf)
  upper <- ifelse(1:324 %% 9 == 0, lower, ifelse(1:324 %% 7 == 0, Inf, 0.5))
  map <- function(f, ...) by_map(f, ..., lower, upper, precision = precision, draws = 8192)
  dense <- function(f, ...) by_dense(f, lower, upper, ..., sigma = sigma, draws = 8192)
  expect_on_map(lower, upper, precision = precision)

  want <- dense(tmvn_loglik)
  expect_covers(map(tmvn_loglik), want, 0.05, attr(want, "error") / 3)
  moments <- dense(tmvn_moments)
  expect_like_moments(map(tmvn_moments), moments, 0.05)
  expect_like_expectation(map(tmvn_expect, h = h_sum(abs)), dense(tmvn_expect, h = h_sum(abs)), 1)
  expect_draws_of(map(tmvn_sample, 1000), lower, upper, moments)
})

test_that("a sparse precision has the gradients in its bounds and in its observed values", {
  precision <- lattice_precision(18)
  for (lower in list(-1, ifelse(1:324 %% 9 == 0, 0.5, -1))) {
    expect_on_map(lower, 0.5, precision = precision)
    expect_like_gradient(
      by_map(tmvn_loglik, lower, 0.5, precision = precision, gradient = TRUE),
      by_dense(tmvn_loglik, lower, 0.5, sigma = solve(as.matrix(precision)), gradient = TRUE), 0.05
    )
  }
})

test_that("observed values may cut a sparse precision into pieces", {
  precision <- lattice_precision(21)
  # Two walls, and a corner that is cut off alone.
  observed <- lattice(21)[, 1] == 11 | lattice(21)[, 2] == 4 | 1:441 %in% c(2, 22)
  lower <- ifelse(observed, 0.2, -Inf)
  upper <- ifelse(observed, 0.2, 0.5)
  sigma <- solve(as.matrix(precision))
  expect_on_map(lower, upper, precision = precision)
  expect_agree(
    by_map(tmvn_loglik, lower, upper, precision = precision), by_dense(tmvn_loglik, lower, upper, sigma = sigma)
  )
  expect_like_moments(
    by_map(tmvn_moments, lower, upper, precision = precision), by_dense(tmvn_moments, lower, upper, sigma = sigma), 0.1
  )
})

test_that("a sparse tree agrees with the sweep, integral included", {
  precision <- tree_precision((1:1000) %/% 2, -1)
  expect_on_map(-0.5, 2, precision = precision)
  got <- by_map(tmvn_expect, -0.5, 2, precision = precision)
  want <- tmvn_expect(-0.5, 2, precision = precision, method = "sweep")
  expect_covers(structure(got$log_integral, error = got$log_integral_error), want$log_integral, 0.1)
})

# Edges ----

test_that("with everything observed it gives the density and its gradient", {
  for (nugget in c(0, 0.1)) {
    field <- small_field(nugget)
    x <- censored_box(field, -Inf)$upper
    expect_covers(by_map(tmvn_loglik, x, x, sigma = field), log_density(x, field), 0.3)
    exact <- by_map(tmvn_loglik, x, x, sigma = field, gradient = TRUE, neighbors = 200)
    expect_covers(exact, log_density(x, field), 1e-6)
    expect_close(attr(exact, "gradient")$mean, solve(as.matrix(field), x), 1e-6)
    expect_identical(by_map(tmvn_moments, x, x, sigma = field)$mean, x)
    expect_identical(by_map(tmvn_sample, 2, x, x, sigma = field)[2, ], x)
  }
})

test_that("with everything free it gives the prior", {
  prior <- list(mean = rep(2, 200), var = rep(1.1, 200), error = list(mean = 0, var = 0))
  expect_identical(c(by_map(log_p, sigma = small_field())), 0)
  expect_like_moments(by_map(tmvn_moments, mean = 2, sigma = small_field(), draws = 32768), prior, 0.15)
  expect_draws_of(by_map(tmvn_sample, 1000, mean = 2, sigma = small_field()), -Inf, Inf, prior)
})

test_that("one bounded site has its closed form", {
  lower <- c(1, rep(-Inf, 199))
  scaled <- 1 / sqrt(1.1)
  expect_covers(by_map(log_p, lower, sigma = small_field()), pnorm(-scaled, log.p = TRUE), 1e-3)
  hazard <- dnorm(scaled) / pnorm(-scaled)
  loading <- as.matrix(small_field())[, 1] * scaled
  want <- list(
    mean = loading * hazard, var = 1.1 - loading^2 * hazard * (hazard - scaled), error = list(mean = 0, var = 0)
  )
  expect_like_moments(by_map(tmvn_moments, lower, sigma = small_field(), draws = 32768), want, 0.15)
})

test_that("the error covers the bias of very few neighbours", {
  box <- censored_box(small_field())
  for (neighbors in c(1, 2, 5)) {
    expect_like_dense(-Inf, 0.5, small_field(), 30, neighbors = neighbors)
    expect_like_dense(box$lower, box$upper, small_field(), 30, neighbors = neighbors)
  }
})

far_fields <- function(n) {
  list(
    spherical = spec_kernel(cloud(n), "spherical", 0.5, nugget = 0.02),
    season = spec_arma(n, c(numeric(11), 0.8)) + spec_exponential(cloud(n), 0.1),
    groups = spec_factor(rep(0.1, n), outer(seq_len(n) %% 12, 0:11, "==") / 2) + spec_exponential(cloud(n), 0.1)
  )
}

test_that("the error covers dependence beyond the neighbours, and is not much more than it", {
  for (sigma in far_fields(600)) {
    values <- censored_box(sigma, -Inf)$upper
    got <- by_map(tmvn_loglik, values, values, sigma = sigma, neighbors = 20)
    want <- log_density(values, as.matrix(sigma))
    expect_covers(got, want, 4 * abs(c(got) - want))
  }
})

test_that("it does so for censored values and their means", {
  for (sigma in far_fields(400)) {
    box <- censored_box(sigma)
    expect_like_dense(box$lower, box$upper, sigma, 100, neighbors = 20)
    got <- by_map(tmvn_moments, box$lower, box$upper, sigma = sigma, neighbors = 20)
    want <- by_dense(tmvn_moments, box$lower, box$upper, sigma = sigma)
    expect_gte(mean(abs(got$mean - want$mean) <= got$error$mean + want$error$mean), 0.99)
  }
})

test_that("the chance of leaving the box is right under far dependence", {
  sigma <- far_fields(500)$season
  got <- by_map(log_p, upper = 8, sigma = sigma, complement = TRUE, neighbors = 10)
  expect_agree(got, by_dense(log_p, upper = 8, sigma = sigma, complement = TRUE))
})

test_that("the error covers far dependence on a map too large for all the kernel's entries", {
  sigma <- spec_arma(17000, c(numeric(39), 0.5))
  set.seed(1)
  values <- c(stats::filter(rnorm(17000), c(numeric(39), 0.5), "recursive"))
  got <- by_map(tmvn_loglik, values, values, sigma = sigma, neighbors = 15)
  want <- c(tmvn_loglik(values, values, sigma = sigma))
  expect_covers(got, want, 10 * abs(c(got) - want))
})

test_that("a field that is nearly constant keeps its nugget", {
  for (range in c(1e4, 1e9)) {
    expect_like_dense(-Inf, 0.5, spec_exponential(cloud(200), range, nugget = 0.01), 0.15)
  }
})

test_that("a smooth kernel without a nugget has a usable probability", {
  for (range in c(0.3, 1, 2)) {
    expect_like_dense(-Inf, 0.5, spec_kernel(cloud(200), "gaussian", range), 1)
  }
})

test_that("a smooth kernel without a nugget has the right draws", {
  skip_on_cran()
  field <- spec_kernel(cloud(200), "gaussian", 0.3)
  want <- by_dense(tmvn_moments, upper = 0.5, sigma = field, draws = 16384)
  draws <- by_map(tmvn_sample, 200, upper = 0.5, sigma = field)
  expect_lte(max(abs(colMeans(draws) - want$mean) / sqrt(want$var)), max(attr(draws, "bias"), 0) + 4.5 / sqrt(200))
  expect_close(mean(apply(draws, 2, var) / want$var), 1, 0.2)
})

test_that("far tails agree with the sweep", {
  for (nugget in c(0, 0.2)) {
    line <- spec_exponential(100 * scatter(200), 2, nugget = nugget)
    for (lower in c(5, 40, 1000)) {
      expect_covers(by_map(log_p, lower, sigma = line), log_p(lower, sigma = line, method = "sweep"), 0.2)
    }
    expect_covers(by_map(log_p, upper = 7, sigma = line), log_p(upper = 7, sigma = line, method = "sweep"), 1e-6)
    expect_draws_of(by_map(tmvn_sample, 500, 40, sigma = line), 40, Inf, tmvn_moments(40, sigma = line))
  }
})

test_that("hair-thin intervals give the density times their widths", {
  for (nugget in c(0, 0.1)) {
    field <- small_field(nugget)
    x <- censored_box(field, -Inf)$upper
    for (width in c(1e-6, 1e-12)) {
      upper <- x + width
      want <- log_density((x + upper) / 2, field) + sum(log(upper - x))
      expect_covers(by_map(log_p, x, upper, sigma = field), want, 0.3)
      means <- by_map(tmvn_moments, x, upper, sigma = field, draws = 512)$mean
      expect_true(all(means >= x & means <= upper))
      draws <- t(by_map(tmvn_sample, 16, x, upper, sigma = field))
      expect_true(all(draws >= x & draws <= upper))
    }
  }
})

test_that("two and three sites have their orthant probabilities", {
  for (n in 2:3) {
    for (nugget in c(0, 0.5)) {
      field <- spec_matern(cloud(n), 0.5, nugget = nugget)
      rho <- cov2cor(as.matrix(field))[upper.tri(diag(n))]
      want <- log(2^-n + sum(asin(rho)) / (2^(n - 1) * pi))
      expect_covers(by_map(log_p, upper = 0, sigma = field, neighbors = 1), want, 0.2)
      expect_covers(by_map(log_p, upper = 0, sigma = field), want, 0.01)
    }
  }
})

# Large maps, at default settings ----

test_that("ten sites that are each seen 500 times have their density", {
  x <- sin(rep(1:10, 500)) + qnorm(scatter(5000))
  means <- rowMeans(matrix(x, 10))
  of_means <- log_density(means, spec_exponential(cloud(10), 0.3, nugget = 1 / 500))
  about_means <- sum(dnorm(x - means, log = TRUE)) - 10 * dnorm(0, sd = sqrt(1 / 500), log = TRUE)
  field <- spec_exponential(cloud(10)[rep(1:10, 500), ], 0.3, nugget = 1)
  expect_covers(tmvn_loglik(x, x, sigma = field), of_means + about_means, 0.01)
})

# The reference is from long runs of importance sampling.
test_that("a 60 x 60 exponential orthant is covered", {
  skip_on_cran()
  expect_covers(log_p(upper = 0, sigma = spec_exponential(lattice(60), 5.9)), -64.656, 0.1, 0.011)
})
