test_that("settings outside their limits are refused", {
  expect_snapshot({
    said(tmvn_control(tol = 0))
    said(tmvn_control(terms = 1e5))
    said(tmvn_control(draws = 1e12))
    said(tmvn_control(neighbors = 0))
    said(tmvn_control(threads = 1.5))
    said(tmvn_control(seed = -1))
    said(tmvn_control(progress = "yes"))
    said(tmvn_prob(0, sigma = 1, control = list(tol = 1e-3)))
    said(tmvn_prob(0, sigma = 1, control = replace(tmvn_control(), "draws", 1)))
  })
})

test_that("settings print", {
  expect_snapshot(tmvn_control(tol = 1e-6, threads = 1L))
})

test_that("at most two threads are used where R CMD check limits them", {
  withr::local_envvar("_R_CHECK_LIMIT_CORES_" = "TRUE")
  expect_identical(c(resolve_threads(NULL), resolve_threads(1), resolve_threads(8)), c(2, 1, 2))
  withr::local_envvar("_R_CHECK_LIMIT_CORES_" = NA)
  expect_identical(c(resolve_threads(NULL), resolve_threads(8)), c(0, 8))
})
