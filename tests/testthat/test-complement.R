outside <- function(...) log_p(..., complement = TRUE)

# Given the common factor the coordinates are independent, and the trapezoid rule integrates it to rounding.
equicorrelated_exit <- function(lower, upper, rho, n) {
  z <- seq(-38, 38, by = 0.002)
  beyond <- function(bound) pnorm((sqrt(rho) * z - bound) / sqrt(1 - rho))
  log(0.002 * sum(dnorm(z) * -expm1(n * log1p(-pmin(beyond(upper) + rev(beyond(-lower)), 1)))))
}

test_that("a chain keeps ten digits at any depth", {
  expect_close(outside(upper = 9, sigma = equi(10, 0.5)), log(1.12858764e-18), 1e-9)
  expect_close(outside(upper = 8, sigma = ar1(200, 0.9)), -29.7827646316)
  for (rho in c(0.1, 0.9, 0.999)) {
    for (level in c(1, 3, 6, 20)) {
      got <- outside(-level - 0.5, level, sigma = spec_factor(rep(1 - rho, 50), rep(sqrt(rho), 50)))
      expect_covers(got, equicorrelated_exit(-level - 0.5, level, rho, 50), 1e-8)
    }
  }
})

test_that("past underflow the faces' chances add up", {
  expect_close(outside(upper = 1000, sigma = ar1(50, 0.9)), pnorm(-1000, log.p = TRUE) + log(50), 1e-13)
  field <- spec_exponential(lattice(6), 2)
  expect_covers(outside(upper = 60, sigma = field), pnorm(-60, log.p = TRUE) + log(36), 1e-3)
  expect_identical(c(tmvn_prob(upper = 60, sigma = field, complement = TRUE)), 0)
})

test_that("a long stationary stretch agrees with one that is not quite stationary", {
  series <- spec_exponential(1:2000, 10, nugget = 0.1)
  expect_close(outside(upper = 7, sigma = series), outside(upper = 7 + 1e-13 * scatter(2000), sigma = series), 1e-11)
})

test_that("it is one less P on every kind of matrix", {
  for (kind in each_kind()) {
    reach <- 3.6 * sqrt(diag(covariance_of(kind)))
    box <- list(-1.1 * reach, replace(reach, 4, Inf))
    inside <- do.call(tmvn_loglik, c(box, kind, control = list(tmvn_control(tol = 1e-12, draws = 2^16)))) |> quietly()
    want <- structure(log(-expm1(c(inside))), error = attr(inside, "error") / expm1(-c(inside)))
    got <- do.call(outside, c(box, kind))
    expect_agree(got, want)
    expect_lte(attr(got, "error"), if (attr(got, "method") == "sweep") 1e-6 else 0.01)
  }
})

test_that("the exact routes agree with draws beyond the faces, far out", {
  for (kind in each_kind()) {
    reach <- (6.5 + scatter(9) / 2) * sqrt(diag(covariance_of(kind)))
    got <- do.call(outside, c(list(-reach, reach), kind))
    expect_agree(got, do.call(outside, c(list(-reach, reach), kind, method = "montecarlo")))
    expect_lte(attr(got, "error"), if (attr(got, "method") == "sweep") 1e-6 else 0.01)
  }
})

test_that("a map is good to 1%, dense or by neighbours", {
  field <- spec_exponential(lattice(30), 6)
  expect_covers(outside(upper = 4, sigma = field), -4.2984, 0.01, 0.001)
  expect_covers(outside(upper = 6, sigma = field), -14.1294, 0.01, 0.0005)
  expect_covers(outside(upper = 4, sigma = field, control = tmvn_control(neighbors = 30)), -4.2984, 0.01, 0.001)
  precision <- lattice_precision(10)
  expect_agree(outside(upper = 3.5, precision = precision), outside(upper = 3.5, sigma = solve(as.matrix(precision))))
})

test_that("adjusted p-values are Tukey's and Dunnett's", {
  expect_covers(outside(-5.097, 5.097, sigma = tukey_contrasts(7)), log(7.16297019e-6), 0.002)
  want <- ptukey(4 * sqrt(2), 7, 30, lower.tail = FALSE, log.p = TRUE)
  expect_covers(outside(-4, 4, sigma = tukey_contrasts(7), df = 30), want, 0.01)
  dunnett <- `diag<-`(tcrossprod(sqrt(c(26, 9, 26, 29) / c(52, 35, 52, 55))), 1)
  expect_close(outside(-4.46297, 4.46297, sigma = dunnett, df = 111), log(7.68482986547e-5), 1e-9)
  expect_close(outside(upper = 1e6, sigma = 1, df = 3), pt(-1e6, 3, log.p = TRUE))
})

test_that("a p-value near 1 has the digits of 1 - P, and does not seek those of P", {
  for (q in c(0.5, 1, 1.5)) {
    want <- ptukey(q * sqrt(2), 20, 30, lower.tail = FALSE, log.p = TRUE)
    expect_covers(outside(-q, q, sigma = tukey_contrasts(20), df = 30), want, 0.002)
  }
  # P is about 1e-11, so the first draws meet the tolerance and a tighter one buys no more.
  at <- function(tol) outside(-0.3, 0.3, sigma = tukey_contrasts(20), control = tmvn_control(tol = tol))
  expect_identical(at(1e-5), at(1e-2))
})

test_that("a lone coordinate counts beside a cluster of near repeats", {
  sigma <- diag(201)
  sigma[-1, -1] <- as.matrix(spec_matern(square(20)[1:200, ], 50, 2.5))
  cluster <- outside(upper = 5, sigma = sigma[-1, -1])
  want <- structure(log(exp(c(cluster)) + pnorm(-5)), error = attr(cluster, "error"))
  expect_agree(outside(upper = 5, sigma = sigma, method = "montecarlo"), want)
})

test_that("P itself keeps its digits near 1", {
  sigma <- diag(6)
  sigma[lower.tri(sigma)] <- c(
    0.576363, 0.300013, 0.888477, 0.106961, 0.215919, 0.888477, 0.300013, 0.215919, 0.106961, -9.72249e-6, 0.466809,
    -0.191847, -0.191847, 0.466809, -0.862483
  )
  for (seed in 1:5) {
    got <- log_p(
      upper = rep(c(7.14659, 7.83599, 5.55663), each = 2), sigma = sigma + t(sigma) - diag(6),
      control = tmvn_control(seed = seed)
    )
    expect_lte(abs(got + 2.7504182e-8), attr(got, "error") + 1e-15)
    expect_lte(attr(got, "error"), 3e-10)
  }
})

test_that("certain events, rows, repeats and constraints are understood", {
  expect_identical(c(outside(sigma = ar1(5, 0.5))), -Inf)
  expect_identical(c(outside(0, c(0, 1), sigma = diag(2))), 0)
  expect_identical(c(outside(c(1, -Inf), sigma = diag(0:1))), 0)
  expect_close(outside(upper = c(9, 8), sigma = matrix(1, 2, 2)), pnorm(-8, log.p = TRUE))
  expect_close(outside(upper = rbind(c(9, 9), c(0, 0)), sigma = diag(2)), log(c(2 * pnorm(-9), 0.75)))
  expect_close(outside(upper = 20, sigma = diag(4), constraints = rep(1, 4)), pnorm(-10, log.p = TRUE))
  expect_refusal(tmvn_prob(upper = 0, sigma = 1, complement = NA), "`complement`")
})

test_that("the plan names the route, and threads do not change the bits", {
  expect_identical(tmvn_plan(upper = 8, sigma = ar1(20, 0.5), question = "complement")$path, "exits")
  field <- spec_exponential(lattice(8), 3)
  expect_identical(tmvn_plan(upper = 5, sigma = field, question = "complement")$path, "union")
  on <- function(threads) outside(upper = 5, sigma = field, control = tmvn_control(threads = threads))
  expect_identical(on(1), on(2))
})

test_that("coordinates with no correlation still count through those between them", {
  expect_covers(outside(upper = 2, sigma = toeplitz(c(1, 0.6, 0.3, 0))), -2.618865636, 1e-8)
  average <- spec_arma(12, NULL, c(1, 0.8), 1 / 2.64)
  for (level in c(3, 4.5)) {
    inside <- quietly(log_p(upper = level, sigma = average, control = tmvn_control(tol = 1e-12)))
    want <- structure(log(-expm1(c(inside))), error = attr(inside, "error") / expm1(-c(inside)))
    expect_agree(quietly(outside(upper = level, sigma = average, control = tmvn_control(tol = 1e-10))), want)
  }
})

test_that("a correlation between the two ends of a long vector is not overlooked", {
  n <- 3200
  ends <- c(1, n)
  loadings <- matrix(0, n, 2)
  loadings[ends, ] <- 0.705
  own <- 1 - rowSums(loadings^2)
  got <- tmvn_prob(upper = replace(rep(10, n), ends, 6), sigma = spec_factor(own, loadings), complement = TRUE)
  both <- tmvn_prob(lower = 6, sigma = equi(2, 2 * 0.705^2))
  expect_close(c(got) / (2 * pnorm(-6) - c(both)), 1, 1e-9)
})
