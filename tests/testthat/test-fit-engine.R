# The objectives of a fit's model, for a test that looks inside.
objectives_of <- function(fit, control = tmvn_control()) {
  run <- new_run("auto", control)
  list(approximate = approximate_objective(fit$model, run), true = true_objective(fit$model, run, 0.02))
}

differences_of <- function(objective, w, h = 1e-4) {
  value <- function(j, side) objective$at(replace(w, j, w[j] + side * h), wants = "value", accuracy = 1e-6)$value
  vapply(seq_along(w), function(j) (value(j, 1) - value(j, -1)) / (2 * h), 0)
}

panel_table <- function(subjects = 30) {
  d <- expand.grid(visit = 1:4, id = seq_len(subjects))
  d$x <- sin(seq_len(nrow(d)))
  d$t <- d$visit + 0.4 * cos(7 * seq_len(nrow(d)))
  d$y <- d$x + seeded_errors(0.6^abs(outer(1:4, 1:4, "-")), groups = subjects)
  transform(d, lower = ifelse(y < -0.5, -Inf, y), upper = pmax(y, -0.5), count = qpois(pnorm(y - x), exp(1 + x / 2)))[-c(2, 11), ]
}

test_that("both likelihoods have the gradients of their values, for every kind of model", {
  skip_if_not_installed("Matrix")
  d <- panel_table()
  chain <- Matrix::bandSparse(nrow(d), k = c(-1, 1), diagonals = rep(list(rep(0.5, nrow(d))), 2))
  turned <- function(par) list(sigma = spec_exponential(d$id + par[["slant"]] * d$t, 2, par[["sill"]], 0.3))
  censored <- function(covariance) suppressWarnings(tmvn_fit(cbind(lower, upper) ~ x, d, covariance))
  fits <- list(
    censored(NULL), censored(cov_exponential(~ t | id)), censored(cov_arma(1, 1)),
    censored(cov_arma(2, time = ~ I(9 * visit + (visit > 2)) | id)), censored(cov_exchangeable(~ 1 | id)),
    censored(cov_unstructured(~ visit | id)), censored(cov_sar(chain, lag = TRUE)),
    censored(cov_custom(turned, c(slant = 0.1, sill = 1))),
    suppressWarnings(tmvn_fit(count ~ x, d, cov_arma(1, time = ~ visit | id), "negbin")),
    tmvn_fit(cut(y, c(-Inf, -0.5, 0.5, Inf)) ~ x, d, cov_exchangeable(~ 1 | id), "ordinal")
  )
  for (fit in fits) {
    w <- pmin(pmax(fit$optimum$w + 0.1, fit$model$space$lower + 2), 3)
    for (objective in objectives_of(fit)) {
      expect_equal(objective$at(w, accuracy = 1e-6)$gradient, differences_of(objective, w), tolerance = 2e-4)
    }
  }
})

test_that("groups at their own times have the likelihood of each alone", {
  d <- panel_table()
  fit <- suppressWarnings(tmvn_fit(cbind(lower, upper) ~ x, d, cov_matern(~ t | id)))
  values <- as.list(coef(fit, "all"))
  alone <- function(own) {
    sigma <- spec_matern(own$t, values$range, 1.5, values$variance, values$nugget)
    tmvn_loglik(own$lower, own$upper, values$`(Intercept)` + values$x * own$x, sigma)
  }
  expect_close(logLik(fit), sum(vapply(split(d, d$id), alone, 0)), 1e-8)
})

test_that("a gap of a million steps parts a series in two", {
  huron <- transform(huron_table(578), late = year > 1920)
  for (covariance in list(c(1, 0), c(2, 1), c(3, 0))) {
    fit <- function(time) tmvn_fit(cbind(lower, upper) ~ 1, huron, cov_arma(covariance[1], covariance[2], time))
    gapped <- fit(~ I(year + 1e6 * late))
    apart <- fit(~ year | late)
    expect_lt(abs(logLik(gapped) - logLik(apart)), 1e-5 + attr(logLik(gapped), "error") + attr(logLik(apart), "error"))
    expect_lt(max(abs(coef(gapped, "all") - coef(apart, "all")) / standard_errors(apart, "all")), 0.1)
  }
  far <- predict(gapped, data.frame(year = 5e5, late = FALSE), known = TRUE)
  expect_close(far, coef(gapped), 1e-8)
})

test_that("a series with most steps skipped has the likelihood of its dense matrix", {
  steps <- cumsum(rep(c(1, 2, 30, 7), 20))
  sigma <- as.matrix(spec_arma(max(steps), c(1.2, -0.25), 0.3))[steps, steps]
  y <- seeded_errors(sigma)
  d <- data.frame(steps, lower = ifelse(y < -2, -Inf, y), upper = pmax(y, -2))
  fit <- tmvn_fit(cbind(lower, upper) ~ 0, d, cov_arma(2, 1, ~steps, c(1.2, -0.25), 0.3, 1))
  dense <- tmvn_loglik(d$lower, d$upper, 0, sigma)
  expect_lt(abs(logLik(fit) - dense), 1e-6 + attr(dense, "error"))
})

test_that("a fit has the same bits on any number of threads, and holds nothing prepared", {
  d <- panel_table(300)
  sites <- withr::with_seed(1, data.frame(e = runif(900), s = runif(900)))
  sites$y <- seeded_errors(as.matrix(spec_exponential(sites, 0.2, nugget = 1))) > 0
  fits <- function(threads) {
    control <- tmvn_control(threads = threads)
    list(
      tmvn_fit(cbind(lower, upper) ~ x, d, cov_exponential(~ t | id, nugget = 0), control = control),
      tmvn_fit(y ~ 1, sites, cov_exponential(~ e + s), binomial("probit"), control = control)
    )
  }
  results <- lapply(1:2, function(threads) lapply(fits(threads), `[`, c("parameters", "vcov", "loglik", "model")))
  expect_identical(lapply(results[[1]], `[`, 1:3), lapply(results[[2]], `[`, 1:3))
  expect_false(any(rapply(results[[1]], function(x) typeof(x) == "externalptr")))
})

test_that("a large dense matrix with structure is fitted through its true likelihood", {
  y <- withr::with_seed(1, c(arima.sim(list(ar = 0.6), 1100)))
  lags <- abs(outer(seq_along(y), seq_along(y), "-"))
  build <- function(par) list(sigma = matrix((par[["rho"]]^(0:1099) / (1 - par[["rho"]]^2))[lags + 1], 1100))
  fit <- tmvn_fit(y ~ 1, covariance = cov_custom(build, c(rho = 0.4), lower = -0.95, upper = 0.95))
  expect_gt(fit$evaluations[["true"]], fit$evaluations[["approximate"]])
  expect_same_fit(fit, tmvn_fit(y ~ 1, covariance = cov_arma(1, variance = 1)))
})

test_that("a cluster shares the groups, and gives the same fit", {
  skip_on_cran()
  workers <- parallel::makeCluster(2)
  withr::defer(parallel::stopCluster(workers))
  d <- panel_table()
  for (covariance in list(cov_exchangeable(~ 1 | id), cov_arma(1))) {
    fit <- function(...) tmvn_fit(cbind(lower, upper) ~ x, d, covariance, control = tmvn_control(..., threads = 1))
    expect_equal(fit(cluster = workers)$parameters, fit()$parameters, tolerance = 1e-8)
  }
})

test_that("the powered exponential is a kernel like any other", {
  sites <- cbind(c(0, 1, 3, 3, 7), c(0, 2, 1, 1, 2))
  distances <- unname(as.matrix(dist(sites)))
  powered <- function(power, range = 2) spec_kernel(sites, "powered_exponential", range, 1.5, 0.1, shape = power)
  expect_equal(as.matrix(powered(0.7)), 1.5 * exp(-(distances / 2)^0.7) + diag(0.1, 5), tolerance = 1e-14)
  expect_equal(as.matrix(powered(2)), as.matrix(spec_kernel(sites, "gaussian", 2, 1.5, 0.1)), tolerance = 1e-14)
  loglik <- function(...) tmvn_loglik(c(1, -Inf, 0, 0.2, 1), c(1, 0, Inf, 0.2, 2), sigma = powered(...), gradient = "all")
  slopes <- attr(loglik(1.3), "gradient")$sigma
  expect_equal(slopes$power, c(loglik(1.3 + 1e-5) - loglik(1.3 - 1e-5)) / 2e-5, tolerance = 1e-6)
  expect_equal(slopes$range, c(loglik(1.3, 2 + 1e-5) - loglik(1.3, 2 - 1e-5)) / 2e-5, tolerance = 1e-6)
  expect_output(print(powered(0.7)), "Powered exponential.*power +0.7")
  expect_error(powered(2.5), "`shape` must be at most 2", class = "tmvn_error")
  expect_error(powered(NULL), "`shape`", class = "tmvn_error")
  expect_error(spec_kernel(sites, "gaussian", shape = 1), "`shape` is given", class = "tmvn_error")

  huron <- huron_table()
  fit <- function(shape) tmvn_fit(level ~ 1, huron, cov_kernel(~year, "powered_exponential", nugget = 0, shape = shape))
  expect_same_fit(fit(1), tmvn_fit(level ~ 1, huron, cov_arma(1)))
  expect_at_top(fit(NULL), function(`(Intercept)`, variance, range, power) { # nolint: object_name_linter.
    tmvn_loglik(huron$level, huron$level, `(Intercept)`, variance * exp(-(as.matrix(dist(huron$year)) / range)^power))
  })
})
