test_that("orthants in two and three dimensions match their closed forms", {
  for (rho in c(-0.999, -0.5, 0, 0.3, 0.999)) {
    expect_close(tmvn_prob(0, sigma = equi(2, rho)), 1 / 4 + asin(rho) / (2 * pi))
  }
  rho <- c(0.2, -0.4, 0.7)
  sigma <- matrix(c(1, rho[1], rho[2], rho[1], 1, rho[3], rho[2], rho[3], 1), 3)
  expect_close(tmvn_prob(0, sigma = sigma), 1 / 8 + sum(asin(rho)) / (4 * pi), 1e-8)
})

test_that("the log scale goes past underflow", {
  expect_close(log_p(upper = -2, sigma = diag(200)), 200 * pnorm(-2, log.p = TRUE))
  sigma <- matrix(c(0.003, 0.0922, 0.0922, 2.8597), 2)
  expect_close(log_p(c(8, 0), c(12, 4), c(0.4704, 14.5809), sigma), -1131869.961, 2e-9)
})

test_that("a narrow interval keeps its digits", {
  expect_close(log_p(0, c(1e-20, Inf), sigma = equi(2, 0.5)), log(1e-20 * dnorm(0) / 2))
})

test_that("scales may be 24 orders apart", {
  expect_close(tmvn_prob(upper = 0, sigma = matrix(c(1e-12, 0.5, 0.5, 1e12), 2)), 1 / 3)
})

test_that("coordinates without bounds drop out", {
  expect_close(tmvn_prob(upper = c(0, 0, Inf), sigma = equi(3, 0.5)), 1 / 3)
  expect_close(tmvn_prob(sigma = equi(3, 0.5)), 1)
})

test_that("an interval that is one point has probability zero", {
  expect_identical(as.numeric(tmvn_prob(c(1, 0), c(1, Inf), sigma = equi(2, 0.5))), 0)
  expect_identical(as.numeric(tmvn_prob(upper = c(0, -Inf), sigma = equi(2, 0.5))), 0)
  expect_identical(as.numeric(log_p(Inf, sigma = 1)), -Inf)
  expect_close(tmvn_prob(upper = rbind(c(0, 0), c(-Inf, 0)), sigma = equi(2, 0.5)), c(1 / 3, 0))
})

test_that("repeated sites share one value", {
  expect_close(tmvn_prob(upper = 0, sigma = exp(-as.matrix(dist(c(0, 0, 1))))), 1 / 4 + asin(exp(-1)) / (2 * pi))
  expect_close(tmvn_prob(c(-2, 0), c(-1, 1), sigma = matrix(1, 2, 2)), 0)
})

test_that("the error is on the scale returned", {
  plain <- tmvn_prob(0, sigma = ar1(10, 0.5), method = "montecarlo")
  logged <- log_p(0, sigma = ar1(10, 0.5), method = "montecarlo")
  expect_equal(attr(plain, "error") / as.numeric(plain), expm1(attr(logged, "error")))
  expect_identical(attr(plain, "method"), "montecarlo")
})

test_that("the error of a probability stays in [0, 1] at the extremes", {
  cases <- expand.grid(log_p = c(-Inf, -1e6, -750, -1, 0), error = c(0, 1e-12, 20, 1e7, Inf))
  errors <- probability_error(cases$log_p, cases$error)
  expect_true(all(errors >= 0 & errors <= 1))
  expect_identical(probability_error(c(-Inf, -Inf, -1e6), c(0, Inf, Inf)), c(0, 1, 1))
  expect_equal(log(probability_error(-750, 100)), -650)
})

test_that("many boxes give what each gives alone, on every kind of matrix", {
  upper <- matrix(2 * scatter(27), 3)
  for (kind in each_kind()) {
    together <- do.call(log_p, c(list(-1, upper), kind))
    expect_length(attr(together, "error"), 3)
    for (row in 1:3) {
      alone <- do.call(log_p, c(list(-1, upper[row, ]), kind))
      expect_agree(structure(together[row], error = attr(together, "error")[row]), alone, slack = 2)
    }
  }
})

test_that("the result agrees with mvtnorm on a general matrix", {
  skip_if_not_installed("mvtnorm")
  withr::local_seed(1)
  sigma <- crossprod(matrix(rnorm(70), 10)) / 10
  peer <- mvtnorm::pmvnorm(rep(-1, 7), rep(2, 7), sigma = sigma, maxpts = 2e5, abseps = 1e-5)
  expect_agree(tmvn_prob(-1, 2, sigma = sigma), peer, slack = 2)
})
