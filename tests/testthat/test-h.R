mean_of <- function(h) tmvn_expect(mean = c(a = 1, b = 2, c = 3), sigma = equi(3, 0.5), h = h)$expectation

test_that("arithmetic on h is arithmetic on its expectation", {
  total <- h_sum(identity)
  first <- h_product(identity, at = 1)
  combinations <- list(
    total + first, total - first, -total, +total, 2 * total, total * 2, total / 4, total + 1, 1 - first
  )
  expect_close(sapply(combinations, mean_of), c(7, 5, -6, 6, 12, 12, 1.5, 7, 0))
  expect_close(mean_of((total + 1) / 2 - 0 * first), 3.5)
})

test_that("each function goes with its own coordinate", {
  expect_close(mean_of(h_sum(list(identity, function(x) x^2), at = c(3, 2))), 3 + 5)
  expect_close(mean_of(h_sum(list(identity, function(x) -x, function(x) 2 * x))), 1 - 2 + 6)
})

test_that("coordinates may be named or repeated", {
  expect_close(mean_of(h_product(identity, at = c("c", "a"))), 3.5)
  expect_close(mean_of(h_product(identity, at = c(2, 2))), 5)
  expect_close(mean_of(h_sum(identity, at = c(2, 2))), 4)
})

test_that("an indicator may return logicals, and breaks may differ by function", {
  h <- h_sum(list(function(x) x > 1, function(x) x > 3), at = 1:2, breaks = list(1, 3))
  expect_close(mean_of(h), 0.5 + pnorm(-1))
})

test_that("h prints its terms", {
  expect_snapshot(2 * h_product(identity, at = 1:8) - h_sum(list(sin, cos)) / 4 + 1)
})

test_that("a malformed h is refused", {
  expect_snapshot({
    said(h_sum())
    said(h_product("cos"))
    said(h_product(list(cos, 1)))
    said(h_product(list(cos, sin), at = 1:3))
    said(h_product(cos, at = c(1, 0)))
    said(h_product(cos, at = c(TRUE, FALSE)))
    said(h_product(cos, at = integer()))
    said(h_product(cos, breaks = c(0, NA)))
    said(h_product(cos, breaks = list(0, 1)))
    said(h_sum(cos) * h_sum(sin))
    said(h_sum(cos) * 1:2)
    said(1 / h_sum(cos))
    said(h_sum(cos) / 0)
    said(h_sum(cos)^2)
  })
})
