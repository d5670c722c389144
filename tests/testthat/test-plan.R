test_that("the rank of a dense matrix is found", {
  expect_equal(tmvn_plan(0, sigma = ar1(50, 0.9))[c("method", "rank")], list(method = "sweep", rank = 1))
  expect_equal(tmvn_plan(0, sigma = as.matrix(spec_arma(50, ar = c(1.1, -0.4))))$rank, 2)
})

test_that("independent blocks are counted", {
  expect_equal(tmvn_plan(0, sigma = kronecker(equi(4, 0.5), diag(3)))$blocks, 3)
})

test_that("the plan names the method that then runs", {
  for (kind in each_kind()) {
    problem <- c(list(-1, 2), kind)
    expect_identical(do.call(tmvn_plan, problem)$method, attr(do.call(tmvn_prob, problem), "method"))
  }
})

test_that("a plan prints its method, cost and reason", {
  expect_output(print(tmvn_plan(0, sigma = spec_matern(square(5)))), "N = 25.*montecarlo.*cost +about.*reason")
})
