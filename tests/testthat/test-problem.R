test_that("exactly one matrix is needed, and options are checked", {
  expect_snapshot({
    said(tmvn_prob(0))
    said(tmvn_prob(0, sigma = diag(2), precision = diag(2)))
    said(tmvn_prob(0, sigma = 1, method = "genz"))
    said(tmvn_prob(0, sigma = 1, log = NA))
    said(tmvn_moments(0, cov = diag(2)))
  })
})

test_that("the same names in different orders raise a warning", {
  sigma <- matrix(c(1, 0, 0, 4), 2, dimnames = list(c("a", "b"), c("a", "b")))
  expect_snapshot({
    said(tmvn_prob(upper = c(b = 0, a = 1), sigma = sigma))
    said(tmvn_prob(c(a = 0, b = 0), cbind(b = 1:3, a = 2), sigma = diag(2)))
  })
  expect_close(quietly(tmvn_prob(upper = c(b = 0, a = 1), sigma = sigma)), pnorm(0.5) / 2)
  expect_silent(tmvn_prob(upper = c(a = 0, b = 1), sigma = sigma))
})

test_that("the names of the bounds win over unrelated names of the matrix", {
  moments <- expect_silent(tmvn_moments(c(a = 0, b = 1), sigma = as.data.frame(diag(2))))
  expect_named(moments$mean, c("a", "b"))
})

test_that("what is too large is refused before it is allocated", {
  huge <- spec_arma(1e6, ar = 0.5)
  expect_snapshot({
    said(tmvn_moments(0, sigma = huge, cov = TRUE))
    said(tmvn_sample(1000, 0, sigma = huge))
    said(as.matrix(huge))
    said(spec_arma(1e9))
  })
})
