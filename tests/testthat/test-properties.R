random_chain <- function(n) {
  off <- runif(n - 1, -1, 1)
  lower <- runif(n, -2, 0.5)
  list(
    lower = lower, upper = lower + runif(n, 0.2, 2.5), off = off,
    diagonal = c(abs(off), 0) + c(0, abs(off)) + runif(n, 0.1, 2)
  )
}

test_that("the sweep and the hierarchical solver cover direct quadrature", {
  withr::local_seed(1)
  for (round in 1:20) {
    chain <- random_chain(sample(2:12, 1))
    truth <- structure(do.call(chain_log_p, chain), error = 1e-12)
    precision <- spec_tridiagonal(chain$diagonal, chain$off)
    sweep <- log_p(chain$lower, chain$upper, precision = precision, method = "sweep")
    tree <- log_p(chain$lower, chain$upper, precision = precision, method = "hierarchical")
    expect_agree(sweep, truth)
    expect_agree(tree, truth)
    expect_agree(sweep, tree)
    expect_lt(attr(sweep, "error"), 1e-9)
  }
})

test_that("bivariate boxes cover direct quadrature", {
  withr::local_seed(2)
  for (round in 1:20) {
    lower <- runif(2, -2, 0)
    upper <- c(runif(1, 0.1, 2), sample(c(1, Inf), 1))
    rho <- runif(1, -0.95, 0.95)
    truth <- structure(bivariate_log_p(lower, upper, rho), error = 1e-12)
    expect_agree(log_p(lower, upper, sigma = equi(2, rho)), truth)
  }
})

# Runs `check(lower, upper, sigma, want)` on a random box for each kind of matrix.
for_random_boxes <- function(seed, check) {
  withr::local_seed(seed)
  for (kind in each_kind()) {
    lower <- replace(runif(9, -2, 0), sample(9, 2), -Inf)
    upper <- replace(runif(9, 0.2, 2), sample(9, 2), Inf)
    check(lower, upper, covariance_of(kind), do.call(log_p, c(list(lower, upper), kind)))
  }
}

test_that("permuting the coordinates changes nothing", {
  for_random_boxes(3, function(lower, upper, sigma, want) {
    order <- sample(9)
    expect_agree(log_p(lower[order], upper[order], sigma = sigma[order, order]), want, slack = 2)
  })
})

test_that("rescaling and shifting the coordinates changes nothing", {
  for_random_boxes(4, function(lower, upper, sigma, want) {
    scale <- 10^runif(9, -6, 6)
    shift <- rnorm(9)
    got <- log_p(scale * (lower + shift), scale * (upper + shift), scale * shift, sigma * outer(scale, scale))
    expect_agree(got, want, slack = 2)
  })
})

test_that("reflecting some coordinates changes nothing", {
  for_random_boxes(5, function(lower, upper, sigma, want) {
    sign <- sample(c(-1, 1), 9, replace = TRUE)
    got <- log_p(pmin(sign * lower, sign * upper), pmax(sign * lower, sign * upper), sigma = sigma * outer(sign, sign))
    expect_agree(got, want, slack = 2)
  })
})

test_that("the two parts of a split interval add up", {
  for_random_boxes(6, function(lower, upper, sigma, want) {
    at <- sample(9, 1)
    parts <- log_p(rbind(lower, replace(lower, at, 0.1)), rbind(replace(upper, at, 0.1), upper), sigma = sigma)
    expect_agree(structure(log(sum(exp(parts))), error = max(attr(parts, "error"))), want, slack = 2)
  })
})
