pick <- function(moments, at) c(moments$mean[at], moments$var[at])

test_that("the moments of an AR(1) orthant get nine digits", {
  moments <- tmvn_moments(upper = 0, sigma = spec_arma(1000, ar = 0.9, variance = 0.19))
  want <- c(-1.09846075275609, -1.38877882369465, 0.44571467386419, 0.480641861886849)
  expect_close(pick(moments, c(1, 500)), want, 1e-9)
})

test_that("moments keep their digits far from the mean", {
  expect_close(pick(tmvn_moments(6, sigma = ar1(200, 0.7)), 100), c(6.54043393704966, 0.165757936088242), 1e-9)
  expect_close(pick(tmvn_moments(4, sigma = equi(5, 0.5)), 3), c(4.4956595423, 0.16325325977), 1e-9)
  far <- tmvn_moments(c(3, -Inf), c(4, Inf), c(50, 0), equi(2, 0.5))
  expect_close(pick(far, 1) / c(1, 4.71254997e-4), c(3.97828136856, 1), 1e-8)
})

test_that("the errors of moments cover the gap from the reversed problem, deep in a tail", {
  lower <- c(
    -Inf, -43.72, 21.85, -178.2, -90.92, -15.61, -20.5, 12.92, 92.93, -35.83, 59.3, 2.758, -49.68, -32.41, -43.36,
    -Inf, -12.41, -Inf, -150.2, -Inf, -53.14, 84.71, -18.33, -30.08, 10.66, 7.439, 32.49, -28.26, -Inf, -Inf
  )
  upper <- c(
    136.7, Inf, 303.6, -149.9, -78.76, 64.22, -7.741, 49.08, 259.7, 88.93, 105.8, 11.49, -41.48, -13.22, 445.1,
    5.779, 23.41, -47.04, -138.9, Inf, Inf, 108, Inf, Inf, Inf, 552.7, Inf, 2.533, 27.5, 104.5
  )
  forwards <- tmvn_moments(lower, upper, sigma = spec_arma(30, 0.99988))
  backwards <- tmvn_moments(rev(lower), rev(upper), sigma = spec_arma(30, 0.99988))
  for (field in c("mean", "var")) {
    gap <- abs(forwards[[field]] - rev(backwards[[field]]))
    expect_true(all(gap <= forwards$error[[field]] + rev(backwards$error[[field]])))
  }
})

test_that("the covariance comes on request", {
  moments <- tmvn_moments(-1, paper_upper(64), precision = spec_tridiagonal(4, -2, 64), cov = TRUE)
  expect_close(moments$cov[1, 2], 0.0701963390334846 - 0.1248185507671 * 0.00678528329702089, 1e-9)
  expect_close(diag(moments$cov), moments$var)
  expect_null(tmvn_moments(sigma = 1)$cov)
})

test_that("observed values are conditioned on", {
  expect_close(tmvn_moments(c(1, 0), c(1, Inf), sigma = equi(2, 0.5))$mean, c(1, 0.907233957063))
  expect_close(pick(censored_huron(tmvn_moments), 90), c(577.066190763304, 0.330387998021854), 1e-9)
})

test_that("coordinates without bounds are kriged, on every kind of matrix", {
  seen <- c(2, 5, 6)
  for (kind in each_kind()) {
    sigma <- covariance_of(kind)
    weights <- sigma[, seen] %*% solve(sigma[seen, seen])
    box <- list(replace(rep(-Inf, 9), seen, 1:3), replace(rep(Inf, 9), seen, 1:3), cov = TRUE)
    moments <- do.call(tmvn_moments, c(box, kind))
    slack <- 1e-7 + 3 * max(moments$error$mean, moments$error$var)
    expect_close(moments$mean, drop(weights %*% 1:3), slack)
    expect_close(moments$cov, c(sigma - weights %*% sigma[seen, ]), slack)
  }
})

test_that("moments agree with expectations and with Monte Carlo, on every kind of matrix", {
  for (kind in each_kind()) {
    problem <- c(list(-0.5, 2), kind)
    moments <- do.call(tmvn_moments, problem)
    sampled <- do.call(tmvn_moments, c(problem, method = "montecarlo", control = list(tmvn_control(seed = 2))))
    total <- do.call(tmvn_expect, c(problem, h = list(h_sum(identity))))
    for (field in c("mean", "var")) {
      with_error <- function(x) structure(x[[field]], error = x$error[[field]])
      expect_agree(with_error(moments), with_error(sampled), slack = 2)
    }
    expect_close(sum(moments$mean), total$expectation, 1e-8 + sum(moments$error$mean) + total$error[["expectation"]])
  }
})

test_that("names carry to the moments and their data frame", {
  moments <- tmvn_moments(c(a = 0, b = 1), sigma = equi(2, 0.5), cov = TRUE)
  expect_named(moments$mean, c("a", "b"))
  expect_named(moments$var, c("a", "b"))
  expect_identical(dimnames(moments$cov), list(c("a", "b"), c("a", "b")))
  expect_identical(rownames(as.data.frame(moments)), c("a", "b"))
})

test_that("the data frame starts with the sites", {
  days <- as.Date("2024-03-01") + c(4, 0, 9)
  series <- as.data.frame(tmvn_moments(0, sigma = spec_exponential(days, 5)))
  expect_named(series, c("location", "mean", "var", "sd", "mean_error", "var_error"))
  expect_identical(series$location, days)
  sites <- data.frame(east = c(0, 1, 1), north = c(0, 0, 2))
  expect_identical(as.data.frame(tmvn_moments(0, sigma = spec_exponential(sites)))[1:2], sites)
})

test_that("printing shows the first coordinates only", {
  expect_output(print(tmvn_moments(0, sigma = diag(30))), "N = 30.*0.7978846.*and 20 more")
})

test_that("printing counts the observed values, and shows the other coordinates first", {
  lines <- capture.output(tmvn_moments(0, c(rep(0, 28), Inf, Inf), sigma = diag(30)))
  expect_match(lines[2], "observed +28 values")
  expect_no_match(lines, "Inf")
  expect_identical(sub(" .*", "", lines[6:8]), c("29", "30", "1"))
})

test_that("a box of probability zero has no moments", {
  expect_refusal(tmvn_moments(c(-2, 0), c(-1, 1), sigma = matrix(1, 2, 2)), "probability zero")
})
