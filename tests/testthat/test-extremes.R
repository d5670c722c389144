# Long recursions whose state barely moves, or is pinned down. For a long run, raise TMVN_FUZZ_ROUNDS as in test-fuzz.R.

unit_ar1 <- function(n, rho) spec_arma(n, rho, variance = (1 - rho) * (1 + rho))

test_that("a thousand steps keep ten digits near a correlation of 1 or -1", {
  # These values come from applying the transition kernel on a fine grid.
  expect_close(log_p(-1, 2, sigma = unit_ar1(1000, 1e-6 - 1)), -0.4068060721929, 3e-11)
  expect_close(log_p(-1, 2, sigma = unit_ar1(1000, 1e-8 - 1)), -0.3841669775877, 3e-11)
  lower <- round(512 * (sin(1:1000 / 200) - 2)) / 512
  upper <- round(512 * (1 + cos(1:1000 / 100) / 2)) / 512
  expect_close(log_p(lower, upper, sigma = unit_ar1(1000, 1 - 1e-8)), -0.6309034172924, 3e-11)
  both_ways <- log_p(rbind(lower, rev(lower)), rbind(upper, rev(upper)), sigma = unit_ar1(1000, 1e-5 - 1))
  expect_close(both_ways[1], both_ways[2], 3e-11)
})

test_that("a bound that tightens in steps leaves the mass where it is", {
  upper <- rep(c(-1.5, -2, -2.5), each = 100)
  sigma <- unit_ar1(300, 1 - 1e-8)
  expect_agree(log_p(upper = upper, sigma = sigma), log_p(upper = rev(upper), sigma = sigma))
})

test_that("a dense matrix within 1e-10 of correlation 1 agrees with its spec", {
  rho <- 1 - 1e-10
  expect_covers(log_p(-1, 2, sigma = ar1(300, rho)), log_p(-1, 2, sigma = unit_ar1(300, rho)), 2e-9)
  common <- log_p(upper = 0.3, sigma = spec_factor(rep(1 - rho, 1000), rep(sqrt(rho), 1000)))
  expect_covers(log_p(upper = 0.3, sigma = equi(1000, rho)), common, 2e-9)
})

test_that("a nearly singular precision gives one answer in any order and form", {
  rho <- 1 - 1e-10
  diagonal <- c(1, rep(1 + rho^2, 198), 1) * (1 + 1e-13 * scatter(200)) / (1 - rho^2)
  precision <- spec_tridiagonal(diagonal, -rho / (1 - rho^2))
  want <- log_p(-1, 2, precision = precision)
  expect_agree(log_p(-1, 2, precision = spec_tridiagonal(rev(diagonal), -rho / (1 - rho^2))), want)
  expect_covers(log_p(-1, 2, precision = as.matrix(precision)), want, 1e-10)
})

test_that("long runs of observed values or tiny intervals at rank 2 give the normal density", {
  sigma <- spec_matern(cumsum(0.5 + scatter(200)), 10, 1.5, nugget = 1e-4)
  factor <- chol(as.matrix(sigma))
  white <- qnorm(scatter(200))
  centre <- drop(crossprod(factor, white))
  density <- sum(dnorm(white, log = TRUE) - log(diag(factor)))
  expect_covers(tmvn_loglik(0, 0, centre, sigma), density, 1e-9)
  expect_covers(log_p(0, 1e-20, centre, sigma), density + 200 * log(1e-20), 1e-4)
})

test_that("censored values among observed ones at rank 2 agree with dense conditioning", {
  sigma <- spec_matern(cumsum(0.5 + scatter(60)), 8, 1.5, nugget = 1e-3)
  full <- as.matrix(sigma)
  upper <- drop(crossprod(chol(full), qnorm(scatter(60))))
  censored <- c(1, 20, 21, 23, 60)
  lower <- replace(upper, censored, -Inf)
  slopes <- solve(full[-censored, -censored], full[-censored, censored])
  mean <- drop(crossprod(slopes, upper[-censored]))
  left <- full[censored, censored] - crossprod(slopes, full[-censored, censored])
  want <- tmvn_moments(upper = upper[censored], mean = mean, sigma = (left + t(left)) / 2)
  got <- tmvn_moments(lower, upper, sigma = sigma)
  expect_close(got$mean, replace(upper, censored, want$mean), 1e-8)
  expect_close(got$var[censored], want$var, 1e-8)
  observed <- tmvn_loglik(upper[-censored], upper[-censored], sigma = full[-censored, -censored], method = "montecarlo")
  expect_close(tmvn_loglik(lower, upper, sigma = sigma), c(observed) + want$log_probability, 1e-8)
})

# A function that gives the covariance of the coordinates in the given order or its reverse, and a box.
stiff_problem <- function() {
  n <- sample(c(12, 30, 100), 1)
  gap <- 10^runif(1, -10, -2)
  rho <- sample(c(-1, 1), 1) * (1 - gap)
  sites <- cumsum(rexp(n) + 0.1)
  loadings <- sign(rho)^(1:n) * runif(n, 1, 1.2)
  nugget <- sample(c(0, gap), 1)
  smooth_nugget <- 10^runif(1, -2, 0)
  sigma <- switch(sample(4, 1),
    function(order) unit_ar1(n, rho),
    function(order) spec_exponential(sign(diff(order))[1] * sites[order], 1 / gap, nugget = nugget),
    function(order) spec_factor(rep(gap, n), loadings[order]),
    function(order) spec_matern(sign(diff(order))[1] * sites[order], 5, 1.5, nugget = smooth_nugget)
  )
  box <- cbind(sin(1:n / n * runif(1, 1, 10)) - 1.5, 1 + cos(1:n / n * runif(1, 1, 10)) / 2)
  ragged <- cbind(-runif(n, 0.3, 3), runif(n, 0.3, 3))
  box <- switch(sample(4, 1), box, cbind(-Inf, box[, 2]), round(8 * box) / 8, ragged)
  list(sigma = sigma, box = box + sample(c(0, 2, -3), 1) * (rho > 0))
}

for (round in seq_len(as.integer(Sys.getenv("TMVN_FUZZ_ROUNDS", "40")) / 2)) {
  test_that(paste("a stiff recursion gives the same answer backwards: round", round), {
    withr::local_seed(round)
    problem <- stiff_problem()
    along <- function(order) log_p(problem$box[order, 1], problem$box[order, 2], sigma = problem$sigma(order))
    forwards <- along(seq_len(nrow(problem$box)))
    expect_agree(along(rev(seq_len(nrow(problem$box)))), forwards)
    expect_lt(attr(forwards, "error"), 1e-7 * max(1, abs(forwards)))
  })
}
