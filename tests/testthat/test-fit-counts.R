log_sum <- function(x) max(x) + log(sum(exp(x - max(x))))

test_that("the normal quantile inverts the log probability in any tail", {
  z <- -c(0.1, 5, 26, 28, 60, 300, 1100, 1e5, 1e9)
  expect_relative(normal_quantile(pnorm(z, log.p = TRUE)), z, 1e-14)
  expect_identical(normal_quantile(c(-Inf, 0)), c(-Inf, Inf))
})

test_that("a count's far tails are the sums of its probabilities", {
  binomial <- count_law(as_family("binomial"), qlogis(0.3), NULL, 1e5, 1)
  for (k in c(0, 10, 38, 5000, 24500, 27000, 27900)) {
    expect_relative(count_log_tails(binomial, k)$below, log_sum(dbinom(0:k, 1e5, 0.3, log = TRUE)), 1e-12)
  }
  for (k in c(33100, 35600, 99970, 99999)) {
    expect_relative(count_log_tails(binomial, k)$above, log_sum(dbinom((k + 1):1e5, 1e5, 0.3, log = TRUE)), 1e-12)
  }
  for (size in c(0.5, 30, 5000)) {
    law <- count_law(as_family("negbin"), log(50), c(dispersion = 1 / size), 1, 1)
    for (k in c(600, 2500, 1e5)) {
      want <- log_sum(dnbinom(k + 1:1e4, size, mu = 50, log = TRUE))
      expect_relative(count_log_tails(law, k)$above, want, 1e-11)
    }
    law$mean <- 1e5
    expect_relative(count_log_tails(law, 20)$below, log_sum(dnbinom(0:20, size, mu = 1e5, log = TRUE)), 1e-11)
  }
  huge <- count_law(as_family("negbin"), log(1e19), c(dispersion = 1 / 1.1), 1, 3)
  k <- c(1e21, 1e22, 1e25)
  expect_relative(count_log_tails(huge, k)$above, pgamma(k, 1.1, 1.1e-19, lower.tail = FALSE, log.p = TRUE), 1e-10)
})

test_that("counts hundreds of deviations from their mean have their likelihood, residuals and draws", {
  wild <- data.frame(y = qnbinom(ppoints(40), 2, mu = 1e5))
  expect_warning(fit <- tmvn_fit(y ~ 1, wild, family = poisson), "overdispersed")
  expect_lt(abs(c(logLik(fit)) - sum(dpois(wild$y, mean(wild$y), log = TRUE))), 1e-5)
  top <- pnorm(max(residuals(fit)), lower.tail = FALSE, log.p = TRUE)
  expect_lt(abs(top - ppois(max(wild$y), exp(coef(fit)), FALSE, TRUE)), 1.5)
  expect_warning(fit <- tmvn_fit(cbind(y, 1e6 - y) ~ 1, wild, family = binomial), "overdispersed")
  expect_lt(abs(c(logLik(fit)) - sum(dbinom(wild$y, 1e6, mean(wild$y) / 1e6, log = TRUE))), 1e-5)
  expect_identical(simulate(fit, seed = 1, conditional = TRUE)$sim_1, wild$y)
})

test_that("a mean count above 2^53 is predicted", {
  fit <- tmvn_fit(carb ~ wt, mtcars, family = poisson)
  heavy <- data.frame(wt = c(-200, 130, 200, 2000))
  mean <- exp(coef(fit)[[1]] + coef(fit)[[2]] * heavy$wt)
  got <- predict(fit, heavy, "response", se.fit = TRUE, known = TRUE)
  expect_relative(got$fit, mean, 1e-6)
  expect_relative(got$se.fit, sqrt(mean), 1e-3)
  expect_error(predict(fit, data.frame(wt = 1e4)), "above 1e300 in row 1", class = "tmvn_error")
})

test_that("a huge negative binomial count has its margin's spread", {
  counts <- data.frame(y = qnbinom(ppoints(40), 2, mu = 20), exposure = 0)
  fit <- tmvn_fit(y ~ offset(exposure), counts, family = "negbin")
  got <- predict(fit, data.frame(exposure = 42), "response", se.fit = TRUE, known = TRUE)
  expect_relative(unlist(got), mean(counts$y) * exp(42) * c(1, sqrt(coef(fit, "all")[["dispersion"]])), 1e-3)
})

test_that("the link of a chance near 0 or 1 keeps its digits", {
  fit <- tmvn_fit(am ~ wt, mtcars, family = binomial)
  cars <- data.frame(wt = c(-300, -10, 20, 300))
  expect_relative(predict(fit, cars), coef(fit)[[1]] + coef(fit)[[2]] * cars$wt, 1e-10)
})

test_that("the identity link fits data on which glm() needs a start", {
  counts <- withr::with_seed(1, transform(data.frame(x = runif(100)), y = rpois(100, 0.5 + 5 * x)))
  fit <- tmvn_fit(y ~ x, counts, family = poisson("identity"))
  expect_same_fit(fit, glm(y ~ x, poisson("identity"), counts, start = c(1, 4), control = glm.control(1e-13, 100)))
  expect_warning(mean <- predict(fit, data.frame(x = -1), "response"), "negative mean", class = "tmvn_warning")
  expect_identical(unname(mean), 0)
  expect_error(tmvn_fit(y ~ 0 + I(x - 0.5), counts, family = poisson("identity")), "No coefficients")
})

test_that("positive predictors are found however narrow their region", {
  x <- cbind(c(1, -1, 1))
  offset <- c(-1000, 1000.001, 0)
  expect_gt(min(x %*% positive_predictor(x, offset, 1) + offset), 0)
  expect_null(positive_predictor(x, c(-1000, 999.999, 0), 1))
})

test_that("spread beyond the margin's is reported with its remedy", {
  scores <- seeded_errors(as.matrix(spec_arma(150, 0.6, variance = 0.64)))
  counts <- data.frame(y = qnbinom(pnorm(scores), 3, mu = 8), won = qbinom(pnorm(2 * scores), 40, 0.3))
  withr::local_seed(1)
  before <- .Random.seed
  expect_warning(fit <- tmvn_fit(y ~ 1, counts, cov_arma(1), poisson), "overdispersed.*negbin", class = "tmvn_warning")
  expect_identical(.Random.seed, before)
  expect_output(print(fit), "overdispersed")
  expect_warning(tmvn_fit(cbind(won, 40 - won) ~ 1, counts, cov_arma(1), binomial), "one row for each trial")
  expect_no_warning(tmvn_fit(y ~ 1, counts, cov_arma(1), "negbin"))
})

test_that("strong correlation is not taken for overdispersion", {
  sigma <- 0.9^abs(outer(1:60, 1:60, "-"))
  for (seed in 1:5) {
    counts <- data.frame(y = qpois(pnorm(seeded_errors(sigma, seed)), 20))
    expect_no_warning(fit <- tmvn_fit(y ~ 1, counts, cov_arma(1, ar = 0.9), poisson))
  }
  expect_relative(effective_rows(fit, rep(TRUE, 60)), 60^2 / sum(sigma^2), 0.5)
})
