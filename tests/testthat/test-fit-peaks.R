quiet_fit <- function(...) suppressWarnings(tmvn_fit(...))

# A Matern field under noise of twice its variance.
noisy_map <- function(seed, n = 100) {
  withr::with_seed(seed, {
    sites <- data.frame(e = runif(n), s = runif(n))
    cbind(sites, y = drop(crossprod(chol(as.matrix(spec_matern(sites, 0.15, 1.5, 1, 2))), rnorm(n))))
  })
}

# The normal log likelihood at the best mean and scale, by dense algebra.
profiled <- function(y, correlation) {
  root <- chol(correlation)
  white <- lm.fit(backsolve(root, cbind(rep(1, length(y))), transpose = TRUE), backsolve(root, y, transpose = TRUE))
  -sum(log(diag(root))) - length(y) * (log(2 * pi * mean(white$residuals^2)) + 1) / 2
}

test_that("a weak field's fit is at least as high as every point of a grid", {
  grid <- expand.grid(range = 2^(-8:1), share = c(0.01, 0.3, 0.6, 0.8, 0.95))
  for (seed in 1:8) {
    d <- noisy_map(seed, 60)
    at <- function(range, share) profiled(d$y, as.matrix(spec_matern(d[1:2], range, 1.5, 1 - share, share)))
    expect_gt(logLik(quiet_fit(y ~ 1, d, cov_matern(~ e + s))), max(mapply(at, grid$range, grid$share)) - 1e-3)
  }
  fit <- tmvn_fit(y ~ 1, noisy_map(9, 300), cov_matern(~ e + s))
  expect_close(logLik(fit), -543.60406, 2e-6)
  expect_equal(coef(fit, "all")[["range"]], 0.157, tolerance = 0.01)
})

test_that("an AR(1) seen at long gaps is the same model in shorter steps", {
  for (gap in c(5, 6, 12, 365, 604800)) {
    for (sign in c(1, -1)) {
      y <- seeded_errors((sign * 0.7)^abs(outer(1:5, 1:5, "-")), seed = gap, groups = 40)
      d <- data.frame(expand.grid(visit = 1:5, id = 1:40), y)
      by_visit <- tmvn_fit(y ~ 1, d, cov_arma(1, time = ~ visit | id))
      by_step <- quiet_fit(y ~ 1, transform(d, t = gap * visit), cov_arma(1, time = ~ t | id))
      # No even number of steps gives a negative correlation, and at those the sign is positive.
      if (sign < 0 && gap %% 2 == 0) {
        expect_close(logLik(by_step), logLik(lm(y ~ 1)), 1e-6)
      } else {
        expect_close(logLik(by_step), logLik(by_visit), 1e-7)
        expect_equal(coef(by_step, "all")[["ar1"]], sign * abs(coef(by_visit, "all")[["ar1"]])^(1 / gap), tolerance = 1e-4)
      }
    }
  }
})

test_that("a mixed model finds a top at its moving average's unit root", {
  y <- withr::with_seed(17, c(arima.sim(list(ar = runif(1, -0.9, 0.9), ma = runif(1, -0.9, 0.9)), 100)))
  fit <- quiet_fit(y ~ 1, covariance = cov_arma(1, 1))
  expect_true(fit$converged)
  expect_close(logLik(fit), -148.0643, 5e-6)
  expect_gt(abs(coef(fit, "all")[["ma1"]]), 0.999)
})

test_that("a rival peak is a local maximum, and summary() shows it", {
  d <- noisy_map(3)
  fit <- quiet_fit(y ~ 1, d, cov_matern(~ e + s))
  rival <- fit$rivals[1, ]
  other <- quiet_fit(y ~ 1, d, cov_matern(~ e + s), start = rival[c("variance", "range", "nugget")])
  expect_lt(abs(logLik(fit) - logLik(other) - rival[["below"]]), 0.005)
  expect_gt(abs(log(coef(other, "all")[["range"]] / coef(fit, "all")[["range"]])), 0.5)
  expect_output(print(summary(fit)), "rival peak")
  single <- tmvn_fit(level ~ 1, huron_table(), cov_arma(1))
  expect_null(single$rivals)
  expect_false(any(grepl("rival", capture.output(summary(single)))))
})

test_that("a model of one's own keeps within its bounds, and can rest on them", {
  huron <- huron_table()
  seen <- NULL
  build <- function(par) {
    seen <<- rbind(seen, par)
    list(sigma = spec_exponential(huron$year, par[["range"]], par[["sill"]], par[["noise"]]))
  }
  start <- c(range = 2, sill = 1, noise = 0.3)
  expect_warning(free <- tmvn_fit(level ~ 1, huron, cov_custom(build, start, lower = 0)), "`noise`.*boundary")
  expect_close(logLik(free), logLik(tmvn_fit(level ~ 1, huron, cov_arma(1))), 1e-7)
  expect_identical(coef(free, "all")[["noise"]], 0)

  seen <- NULL
  held <- quiet_fit(level ~ 1, huron, cov_custom(build, start, c(noise = 0.2, sill = 0), c(range = 3, noise = 1)))
  expect_same_fit(tmvn_fit(level ~ 1, huron, cov_exponential(~year, range = 3, nugget = 0.2)), `[[<-`(held, "df", 2L))
  expect_identical(held$parameters[c("range", "noise"), "status"], c("boundary", "boundary"))
  expect_true(all(seen[, "range"] <= 3 + 1e-12, seen[, "noise"] >= 0.2, seen[, "noise"] <= 1, seen[, "sill"] >= 0))
})

test_that("bad bounds are refused by name", {
  build <- function(par) list(sigma = diag(3))
  expect_error(cov_custom(build, c(a = 1, b = 2), lower = c(c = 0)), "`lower` must name.*`a`", class = "tmvn_error")
  expect_error(cov_custom(build, c(a = 1, b = 2), upper = c(b = 1)), "`b`.*`start` at 2", class = "tmvn_error")
  expect_error(cov_custom(build, c(a = 1), lower = NA), "`lower`", class = "tmvn_error")
  expect_error(cov_custom(build, c(a = 1), 1, 1), "To fix a parameter", class = "tmvn_error")
})
