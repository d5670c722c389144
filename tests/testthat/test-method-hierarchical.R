# Unmarked values come from dense Gauss-Legendre quadrature at two resolutions that agree to 1e-13.

by_tree <- function(f, ..., terms = NULL, tol = NULL) {
  f(..., method = "hierarchical", control = tmvn_control(terms = terms, tol = tol))
}
sizes <- c(4, 8, 16, 32, 64, 1024)

test_that("the paper's tridiagonal table is reproduced at M = 64", {
  expect_close(
    sapply(sizes, function(n) by_tree(case_one, n, terms = 64)$integral),
    c(
      2.2893342150887783, 6.624246691490006, 55.44625397830180, 3884.575991340509, 19067179.06178229,
      1.019931834748418e118
    ),
    2e-12
  )
})

test_that("its unconverged row at M = 16 is reproduced too", {
  expect_close(
    quietly(sapply(sizes, function(n) by_tree(case_one, n, terms = 16)$integral)),
    c(
      2.326607912389402, 6.736597967982384, 56.44481808043047, 3962.697712673563, 19531008.87334120,
      1.182324449792241e118
    ),
    3e-4
  )
})

test_that("the paper's exponential case converges to the true values", {
  expect_close(sapply(2^(2:7), function(n) by_tree(case_two, n, tol = 1e-9)$integral), case_two_truth, 1e-9)
})

test_that("exponential sites may come in any order", {
  precision <- spec_exponential(2 * scatter(24), 0.8)
  result <- by_tree(tmvn_expect, -1, 0.5 + scatter(24, 0.7320508), precision = precision)
  expect_close(result$log_integral, 14.2876717951693)
})

test_that("a stationary problem in a million dimensions takes O(log N) merges", {
  result <- by_tree(case_one, 2^20)
  expect_close(result$log_integral, log(1.019931834748418e118) + (2^20 - 1024) * 0.26558468513384564)
  expect_lte(result$merges, 6 * 20)
})

test_that("an uneven tridiagonal precision takes a mean", {
  precision <- spec_tridiagonal(2 + scatter(100), -0.9 * sin(1:99))
  got <- by_tree(log_p, -1, 0.5 + scatter(100, 0.41421356), cos(1:100) / 4, precision = precision)
  expect_close(got, -18.7934063454018)
})

test_that("a Markov covariance is solved from a spec or from a dense matrix", {
  expect_close(by_tree(log_p, 576, 582, 579, sigma = huron_model()), -1.04335506721986)
  expect_close(by_tree(log_p, 576, 582, 579, sigma = 1.7 * ar1(98, exp(-1 / 5.6))), -1.04335506721986)
})

test_that("terms are used as given, and the error covers what they miss", {
  result <- quietly(by_tree(case_one, 4, terms = 16))
  expect_equal(result$terms, 16)
  expect_gte(result$error[["log_probability"]], log(2.326607912389402 / 2.2893342150887783))
})

test_that("a matrix that it cannot do is refused with a method that can", {
  expect_refusal(by_tree(log_p, 0, sigma = spec_matern(square(4))), "Use `method = \"montecarlo\"`")
})
