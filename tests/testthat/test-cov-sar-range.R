lattice_weights <- function(side, method) {
  as.matrix(dist(expand.grid(seq_len(side), seq_len(side)), method)) == 1
}

test_that("the range of rho ends at the extreme real eigenvalues", {
  skip_if_not_installed("Matrix")
  for (side in c(8, 19)) {
    n <- side^2
    queen <- lattice_weights(side, "maximum")
    apart <- as.matrix(dist(matrix(seeded_errors(diag(2), groups = n), n)))
    nearest <- function(k) t(apply(apart, 1, rank)) %in% (1 + seq_len(k)) * matrix(1 / k, n, n)
    kinds <- list(
      queen + 0, queen / rowSums(queen), lattice_weights(side, "manhattan") + 0, nearest(3), nearest(8),
      queen * sin(seq_len(n^2)), (diag(side) %x% matrix(1, side, side) - diag(n)) / (side - 1)
    )
    for (weights in kinds) {
      values <- eigen(weights, only.values = TRUE)$values
      expect_relative(cov_sar(weights)$limits, 1 / range(Re(values[abs(Im(values)) < 1e-7])), 1e-7)
    }
  }
})

test_that("a side without a real eigenvalue gets a wide range", {
  skip_if_not_installed("Matrix")
  expect_close(cov_sar(diag(5)[c(2:5, 1), ])$limits, c(-10, 1))
  expect_close(cov_sar(diag(101) %x% diag(3)[c(2, 3, 1), ])$limits, c(-10, 1))
})

test_that("rho is found below -1", {
  skip_if_not_installed("Matrix")
  queen <- lattice_weights(12, "maximum")
  queen <- queen / rowSums(queen)
  y <- solve(diag(144) + 1.4 * queen, seeded_errors(diag(144)))
  concentrated <- function(rho) {
    filter <- diag(144) - rho * queen
    c(logLik(lm(filter %*% y ~ 1)) + determinant(filter)$modulus)
  }
  best <- optimize(concentrated, c(-1.8, 0), maximum = TRUE, tol = 1e-8)
  expect_lt(best$maximum, -1.2)
  fit <- tmvn_fit(y ~ 1, data.frame(y), cov_sar(queen))
  expect_close(logLik(fit), best$objective, 1e-7)
  expect_close(coef(fit, "all")[["rho"]], best$maximum, 1e-4)
  expect_close(logLik(update(fit, covariance = cov_sar(queen, rho = -1.4))), concentrated(-1.4), 1e-7)
  expect_refusal(cov_sar(queen, rho = -2.5), "between -1.9")
})

test_that("weights without a cycle, whose range has no end, give least squares on the neighbour", {
  skip_if_not_installed("Matrix")
  y <- huron_table()$level[1:50] - 579
  fit <- tmvn_fit(y ~ 0, data.frame(y), cov_sar(Matrix::bandSparse(50, k = -1) * 1))
  expect_close(coef(fit, "all")[["rho"]], coef(lm(y[-1] ~ 0 + y[-50])), 1e-4)
})
