test_that("huge counts keep their likelihood, though their intervals are lost in rounding", {
  for (mean in c(1e9, 1e13, 1e17)) {
    counts <- data.frame(y = round(mean * qgamma(ppoints(30), 2, 2)))
    fit <- tmvn_fit(y ~ 1, counts, family = "negbin")
    loglik <- function(size) sum(dnbinom(counts$y, size, mu = mean(counts$y), log = TRUE))
    expect_lt(abs(c(logLik(fit)) - optimize(loglik, c(1, 4), maximum = TRUE)$objective), 1e-5)
  }
})

test_that("a maximum with a mean of zero is found and reported", {
  counts <- data.frame(x = 0:39, y = c(rep(0, 12), qpois(rep(c(0.2, 0.5, 0.8, 0.6), 7), 1:28 / 3)))
  said <- capture_warnings(fit <- tmvn_fit(y ~ x, counts, family = poisson("identity")))
  expect_match(said[1], "reaches zero in row 1\\.")
  expect_true(fit$converged)
  expect_close(coef(fit), c(0, sum(counts$y) / sum(counts$x)), 1e-6)
  serial <- suppressWarnings(update(fit, covariance = cov_arma(1)))
  expect_true(serial$converged)
  expect_gt(c(logLik(serial)), c(logLik(fit)) + 0.1)

  counts$late <- counts$x >= 12
  for (link in c("identity", "sqrt")) {
    fit <- suppressWarnings(tmvn_fit(y ~ late, counts, family = poisson(link)))
    expect_close(fitted(fit), ave(counts$y, counts$late), 1e-5)
  }
})

test_that("a fit without a maximum is refused with its cause", {
  wide <- data.frame(x = 1:6, lower = 1:6 - c(1, 0.5, 2, 1, 0.7, 1), upper = 1:6 + c(0.5, 1, 1, 2, 1, 0.6))
  expect_error(tmvn_fit(cbind(lower, upper) ~ x, wide), "every interval.*no maximum", class = "tmvn_error")
  expect_true(tmvn_fit(cbind(lower, upper) ~ x, wide, cov_arma(0, variance = 1))$converged)
  smooth <- data.frame(x = 1:50, y = sin(1:50 / 8))
  said <- tryCatch(tmvn_fit(y ~ 1, smooth, cov_matern(~x, NULL)), condition = conditionMessage)
  expect_match(said, "The data show no noise")
})
