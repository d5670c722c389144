# Values with a standard error come from long importance-sampling runs.

sampled <- function(...) log_p(..., method = "montecarlo")

# For how many of 40 seeds the error covers `want`.
seeds_covered <- function(want, draws, ...) {
  sum(vapply(1:40, function(seed, ...) {
    got <- sampled(..., control = tmvn_control(draws = draws, seed = seed))
    abs(got - want) <= attr(got, "error")
  }, NA, ...))
}

test_that("the meuse sites are all below -0.5 as often as a long run says", {
  sigma <- spec_exponential(meuse_data()[, c("x", "y")], 400)
  expect_covers(log_p(upper = -0.5, sigma = sigma), -25.31855, 0.005, 0.00015)
})

test_that("exponential fields on a grid are covered", {
  expect_covers(log_p(upper = 0, sigma = spec_exponential(square(10), 0.1)), -31.35539, 0.001, 0.00006)
  skip_on_cran()
  expect_covers(log_p(upper = 0, sigma = exp(-as.matrix(dist(square(30))) / 0.1)), -54.0672, 0.03, 0.0017)
  expect_covers(quietly(log_p(upper = 1.5, sigma = spec_exponential(square(60), 0.1))), -15.877, 0.2, 0.01)
})

test_that("a Matern field is covered, Vecchia's bias included", {
  skip_on_cran()
  field <- spec_matern(square(30), 0.1, 1.5, nugget = 0.01)
  expect_covers(log_p(-1, 1, sigma = field), -31.3428, 0.05, 0.0014)
  expect_covers(quietly(log_p(-1, 1, sigma = field, control = tmvn_control(neighbors = 30))), -31.3428, 1, 0.0014)
})

test_that("a sparse lattice precision is covered", {
  expect_covers(log_p(upper = 0.5, precision = lattice_precision(30)), -59.6512, 0.02, 0.0009)
})

test_that("problems with exact answers are covered when it is forced", {
  skip_on_cran()
  expect_covers(sampled(upper = 0, sigma = equi(1000, 0.5)), -log(1001), 0.02)
  expect_covers(sampled(upper = 0, sigma = ar1(1000, 0.9)), -85.0391450580516, 0.1)
  expect_covers(
    sampled(-1, paper_upper(1024), precision = spec_tridiagonal(4, -2, 1024)),
    log(1.019931834748418e118) + (1024 * log(2) + log(1025)) / 2 - 512 * log(2 * pi), 0.02
  )
})

test_that("a covariance of rank 2 in 50 dimensions gives a regular 100-gon", {
  wedge <- integrate(function(angle) 1 - exp(-2 / cos(angle)^2), 0, pi / 100, rel.tol = 1e-12)$value
  expect_covers(sampled(-2, 2, sigma = cos(outer(1:50, 1:50, "-") * pi / 50)), log(wedge * 100 / pi), 0.01)
})

test_that("the error covers the truth for nearly every seed", {
  expect_gte(seeds_covered(-log(13), 2048, upper = 0, sigma = equi(12, 0.5)), 37)
})

test_that("the error allows for a bound that the other bounds have made remote", {
  loadings <- cbind(c(-1.334, 1.128, -1.313, -0.223, 2.092), c(-0.65, 0.46, 0.633, -1.29, 2.798))
  sigma <- spec_factor(c(0.149, 0.0088, 0.0916, 1.75, 0.0036), loadings)
  lower <- c(3.494, 2.634, -Inf, -3.647, -2.463)
  upper <- c(3.495, 2.636, -3.292, -3.646, 7.257)
  want <- c(log_p(lower, upper, sigma = sigma))
  expect_gte(seeds_covered(want, 1024, lower, upper, sigma = sigma), 39)
})

test_that("more draws give a smaller error", {
  error <- function(draws) attr(sampled(0, sigma = ar1(20, 0.6), control = tmvn_control(draws = draws)), "error")
  expect_lt(error(32768), error(512) / 2)
})
