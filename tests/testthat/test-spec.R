test_that("each spec describes the matrix that its formula gives", {
  sites <- cbind(scatter(6), scatter(6, 0.41421356))
  d <- unname(as.matrix(dist(sites))) / 0.7
  expect_equal(as.matrix(spec_tridiagonal(1:3, -0.5)), rbind(c(1, -0.5, 0), c(-0.5, 2, -0.5), c(0, -0.5, 3)))
  expect_equal(as.matrix(spec_exponential(sites, 0.7, 2, 0.1)), 2 * exp(-d) + diag(0.1, 6))
  for (nu in c(0.3, 1, 1.5, 2.5, 7.2)) {
    matern <- ifelse(d == 0, 1, 2^(1 - nu) / gamma(nu) * d^nu * besselK(d, nu))
    expect_equal(as.matrix(spec_matern(sites, 0.7, nu, 2, 0.1)), 2 * matern + diag(0.1, 6))
  }
  expect_equal(as.matrix(spec_factor(1:6, sites)), diag(1:6) + tcrossprod(sites))
  variance <- 2 * sum(c(1, ARMAtoMA(c(0.5, -0.3), 0.4, 200))^2)
  arma <- variance * toeplitz(unname(ARMAacf(c(0.5, -0.3), 0.4, 5)))
  expect_equal(as.matrix(spec_arma(6, c(0.5, -0.3), 0.4, 2)), arma)
})

test_that("scalars are recycled", {
  expect_equal(as.matrix(spec_factor(0.5, rep(1, 3))), as.matrix(spec_factor(rep(0.5, 3), 1)))
  expect_equal(as.matrix(spec_tridiagonal(2, numeric())), matrix(2))
  expect_equal(as.matrix(spec_arma(2)), diag(2))
  expect_identical(dim(spec_tridiagonal(4, -2, 1e7)), rep(10000000L, 2))
})

test_that("a spec gives the answer of its matrix, in either role", {
  specs <- list(
    spec_tridiagonal(2, -0.7, 7), spec_exponential(3 * scatter(7)), spec_matern(1:7, nugget = 0.1),
    spec_arma(7, 0.5, 0.3), spec_factor(0.5, cos(1:7))
  )
  for (spec in specs) {
    expect_agree(log_p(-1, 2, sigma = spec), log_p(-1, 2, sigma = as.matrix(spec)))
    expect_agree(log_p(-1, 2, precision = spec), log_p(-1, 2, sigma = solve(as.matrix(spec))))
  }
})

test_that("a spec's names name the coordinates", {
  named <- c(a = 1, b = 2)
  for (spec in list(spec_tridiagonal(named, 0.5), spec_exponential(named), spec_factor(1, cbind(named, 1)))) {
    expect_identical(rownames(as.matrix(spec)), c("a", "b"))
    expect_named(tmvn_moments(sigma = spec)$mean, c("a", "b"))
  }
})

test_that("stationarity is judged as the roots judge it", {
  withr::local_seed(1)
  for (round in 1:50) {
    ar <- runif(sample(4, 1), -1.2, 1.2)
    accepted <- tryCatch(is.list(spec_arma(3, ar)), tmvn_error = function(error) FALSE)
    expect_identical(accepted, all(Mod(polyroot(c(1, -ar))) > 1))
  }
})

test_that("specs print what they describe", {
  expect_snapshot({
    spec_tridiagonal(4, -2, 1e6)
    spec_exponential(as.Date("2024-01-01") + 1:3, 7)
    spec_matern(square(3), nugget = 0.1)
    spec_arma(10, ar = c(0.5, -0.25))
    spec_factor(1:8, matrix(1, 8, 2))
  })
})

test_that("bad parameters are refused", {
  expect_snapshot({
    said(spec_tridiagonal(1:3, 1:3))
    said(spec_tridiagonal(c(1, -1), 0))
    said(spec_tridiagonal(1, NaN, 3))
    said(spec_tridiagonal(1, 0, 0))
    said(spec_tridiagonal(1))
    said(spec_exponential(1:3, range = -1))
    said(spec_exponential(1:3, variance = 1:3))
    said(spec_exponential(1:3, nugget = NA))
    said(spec_matern(1:3, smoothness = 101))
    said(spec_arma(2.5))
    said(spec_arma(10, ar = c(0.5, 0.5)))
    said(spec_arma(10, ma = "0.5"))
    said(spec_factor(1:2, matrix(1, 3, 2)))
    said(spec_factor(diag(2), 1:2))
    said(spec_factor(1, cbind(1:2, c(1, Inf))))
  })
})

test_that("an edited spec is used as edited, and checked again", {
  spec <- spec_exponential(1:3)
  spec$range <- 2L
  expect_identical(tmvn_prob(0, sigma = spec), tmvn_prob(0, sigma = spec_exponential(1:3, 2)))
  expect_snapshot({
    said(tmvn_prob(0, sigma = replace(spec, "range", -1)))
    said(tmvn_prob(0, sigma = replace(spec, "kind", "other")))
    said(tmvn_prob(0, sigma = replace(spec, "format", 2L)))
  })
})
