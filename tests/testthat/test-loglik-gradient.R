# Some values observed, some censored and one missing.
mixed <- list(lower = c(0.3, -Inf, -1, -0.5, 0.2, -Inf, -Inf), upper = c(0.3, 0, 1, -0.5, Inf, Inf, 0.7))
loglik_of <- function(..., role = "sigma", matrix) {
  do.call(tmvn_loglik, c(mixed, list(...), stats::setNames(list(matrix), role)))
}

# The derivatives of `at(values)`, by central differences.
central_differences <- function(at, values, step) {
  sapply(seq_along(values), function(j) {
    c(at(replace(values, j, values[j] + step)) - at(replace(values, j, values[j] - step))) / (2 * step)
  })
}

expect_gradient <- function(got, part, want, error, slack = 0) {
  bound <- unlist(part(attr(got, "gradient_error")))
  expect_lte(max(abs(unlist(part(attr(got, "gradient"))) - want) - bound - slack), 0)
  expect_lte(max(bound), error)
}

test_that("the gradient in a correlation is that of the orthant's closed form", {
  got <- tmvn_loglik(upper = 0, sigma = equi(2, 0.5), gradient = "all")
  expect_close(attr(got, "gradient")$sigma[2], 3 / (4 * pi * sqrt(0.75)), 1e-9)
  expect_equal(
    attr(got, "gradient")[1:3], attr(tmvn_loglik(upper = 0, sigma = equi(2, 0.5), gradient = TRUE), "gradient")
  )
})

test_that("the gradient in every kind of spec matches differences, within its error", {
  sites <- cbind(3 * scatter(7), scatter(7, 0.41421356))
  kinds <- list(
    list(function(p) spec_tridiagonal(p[1:7], p[8]), c(1 + scatter(7), -0.4)),
    list(function(p) spec_arma(7, p[1:2], p[3], p[4]), c(0.5, 0, 0.3, 1.2)),
    list(function(p) spec_factor(p[1:7], matrix(p[8:21], 7)), c(0.5 + scatter(7), cos(1:14))),
    list(function(p) spec_matern(sites, p[1], p[2], p[3], p[4]), c(0.8, 1.5, 1.3, 0.2)),
    list(function(p) spec_kernel(sites, "gaussian", p[1:2], p[3], p[4:10]), c(0.8, 0.5, 1.3, 0.1 + scatter(7))),
    list(function(p) spec_kernel(sites, "spherical", matrix(p[1:4], 2), p[5], p[6]), c(2, 0.3, -0.4, 1, 1.3, 0.2)),
    list(
      function(p) {
        spec_arma(7, p[1], NULL, p[2]) * spec_kernel(sites, "gaussian", p[3], p[4], p[5]) +
          spec_tridiagonal(p[6], p[7], 7)
      },
      c(0.5, 1.1, 2, 0.9, 0.1, 0.5, 0.1)
    )
  )
  for (kind in kinds) {
    for (role in c("sigma", "precision")) {
      got <- loglik_of(matrix = kind[[1]](kind[[2]]), role = role, gradient = "all")
      error <- unlist(attr(got, "gradient_error")[[role]])
      want <- central_differences(function(par) loglik_of(matrix = kind[[1]](par), role = role), kind[[2]], 1e-5)
      miss <- abs(unlist(attr(got, "gradient")[[role]]) - want)
      expect_true(all(miss <= error + 1e-6) && max(error) < 1e-3)
    }
  }
})

test_that("a spec's gradient has the names and shapes of its parameters", {
  got <- attr(loglik_of(matrix = spec_factor(1, matrix(cos(1:14), 7)), gradient = "all"), "gradient")$sigma
  expect_identical(list(names(got), dim(got$loadings)), list(c("diag", "loadings"), c(7L, 2L)))
  expect_named(
    attr(censored_huron(tmvn_loglik, gradient = "all"), "gradient")$sigma,
    c("range", "smoothness", "variance", "nugget")
  )
})

test_that("a sparse precision has a sparse gradient, and rows add up", {
  q <- lattice_precision(2)
  upper <- rbind(c(0, 1, 0.5, Inf), c(1, 1, 0, 0))
  gradient <- function(upper, q) attr(tmvn_loglik(upper = upper, precision = q, gradient = "all"), "gradient")$precision
  both <- gradient(upper, q)
  expect_s4_class(both, "sparseMatrix")
  dense <- gradient(upper[1, ], as.matrix(q)) + gradient(upper[2, ], as.matrix(q))
  expect_close(as.matrix(both), c(dense * (as.matrix(q) != 0)), 1e-8)
})

test_that("under Monte Carlo the errors cover the sweep's gradient", {
  gradient <- function(...) {
    attributes(tmvn_loglik(upper = 1, sigma = spec_exponential(1:30, 3, 1, 0.2), gradient = "all", ...))
  }
  want <- unlist(gradient()$gradient)
  covered <- vapply(1:10, function(seed) {
    got <- gradient(method = "montecarlo", control = tmvn_control(seed = seed))
    expect_lt(max(unlist(got$gradient_error)), 0.5)
    mean(abs(unlist(got$gradient) - want) <= unlist(got$gradient_error))
  }, 0)
  expect_gte(mean(covered), 0.97)
})

test_that("a long Markov precision has the gradient of its entries", {
  n <- 2000
  lower <- ifelse(scatter(n) < 0.3, sin(1:n), -Inf)
  upper <- ifelse(scatter(n) > 0.9, Inf, sin(1:n))
  entries <- c(2 + scatter(n, 0.3), -0.8 * scatter(n - 1, 0.7))
  at <- function(values, ...) {
    tmvn_loglik(lower, upper, 0.1, precision = spec_tridiagonal(values[1:n], values[-(1:n)]), ...)
  }
  chosen <- c(1:4, n, n + 1:4, 2 * n - 1)
  want <- central_differences(function(values) at(replace(entries, chosen, values)), entries[chosen], 1e-4)
  expect_gradient(at(entries, gradient = "all"), function(all) unlist(all$precision)[chosen], want, 1e-6, 1e-7)
})

test_that("a lattice's precision has, on its pattern, the gradient of the dense matrix", {
  precision <- lattice_precision(18)
  upper <- sin(1:324)
  lower <- ifelse(scatter(324) < 0.3, upper, -Inf)
  on <- function(precision) tmvn_loglik(lower, upper, precision = precision, gradient = "all")
  pattern <- function(all) as.matrix(all$precision)[as.matrix(precision) != 0]
  dense <- on(as.matrix(precision))
  expect_gradient(
    on(precision), pattern, pattern(attr(dense, "gradient")), 0.03, pattern(attr(dense, "gradient_error"))
  )
})

# A series whose values are observed, censored on either side, or missing.
ragged <- function(n) {
  y <- sin(1:n / 3) + scatter(n, 0.41421356)
  kind <- cut(scatter(n), c(0, 0.35, 0.65, 0.85, 1), labels = FALSE)
  list(lower = ifelse(kind %in% c(2, 4), -Inf, y), upper = ifelse(kind > 2, Inf, y))
}

# A term with no variance changes nothing, but its parameters for single coordinates call for the dense route.
by_dense_route <- function(box, spec, ...) {
  value <- tmvn_loglik(box$lower, box$upper, 0, spec + spec_factor(0, matrix(0, spec$n)), gradient = "all", ...)
  lapply(attributes(value)[c("gradient", "gradient_error")], function(all) {
    replace(all, "sigma", all$sigma$terms[1])
  })
}

expect_routes_agree <- function(got, want, part, error) {
  expect_gradient(got, part, unlist(part(want$gradient)), error, unlist(part(want$gradient_error)))
}

test_that("a series has the gradient of the dense route, in every parameter", {
  n <- 200
  box <- ragged(n)
  times <- rev(cumsum(0.1 + scatter(n, 0.3)))
  specs <- list(
    spec_arma(n, 0.9, variance = 0.3), spec_arma(n, c(0.5, 0), 0.4), spec_exponential(times, 5),
    spec_exponential(round(times), 100, nugget = 0.3), spec_exponential(times, 2, nugget = 0.1 + scatter(n)),
    spec_matern(times, 2, 1.5, nugget = 0.2)
  )
  for (spec in specs) {
    got <- tmvn_loglik(box$lower, box$upper, 0, spec, gradient = "all")
    want <- by_dense_route(box, spec)
    expect_routes_agree(got, want, identity, 1e-3 * max(abs(unlist(want$gradient))))
    expect_lte(max(abs(unlist(attr(got, "gradient")) - unlist(want$gradient)) - unlist(want$gradient_error)), 1e-6)
  }
})

test_that("near a moving average's unit root, the faint covariances count in the error", {
  upper <- diff(c(0, 2 * scatter(400, 0.41421356))) + 0.5 * (scatter(400) > 0.5)
  lower <- ifelse(scatter(400) > 0.5, -Inf, upper)
  at <- function(ma, ...) tmvn_loglik(lower, upper, 0, spec_arma(400, NULL, ma), ...)
  want <- (4 * central_differences(at, 0.99, 1e-5) - central_differences(at, 0.99, 2e-5)) / 3
  expect_gradient(at(0.99, gradient = "all"), function(all) all$sigma$ma, want, 1e-4 * abs(want))
})

test_that("a sampled series has the sweep's gradient, across missing values and at a unit root", {
  box <- ragged(300)
  for (spec in list(spec_arma(300, 0.6), spec_arma(300, c(0.4, -0.7)), spec_arma(300, NULL, -1))) {
    at <- function(...) attributes(tmvn_loglik(box$lower, box$upper, 0, spec, gradient = "all", ...))
    want <- at()
    got <- at(method = "montecarlo")
    misses <- abs(unlist(got$gradient) - unlist(want$gradient)) / pmax(unlist(got$gradient_error), 1e-300)
    expect_lt(mean(misses > 1), 0.02)
    expect_lt(max(misses), 2)
    expect_lt(max(unlist(got$gradient_error$sigma) / abs(unlist(want$gradient$sigma))), 0.1)
  }
})

test_that("a map's gradient covers that of the dense route, and is sharper than the score's own spread", {
  skip_on_cran()
  n <- 500
  sites <- cbind(scatter(n, 0.7548776662), scatter(n, 0.5698402910))
  for (spec in list(spec_matern(sites, 0.08, 1.5, nugget = 0.2), spec_exponential(sites, 0.15))) {
    upper <- pmax(seeded_errors(as.matrix(spec)), 0)
    box <- list(lower = ifelse(upper > 0, upper, -Inf), upper = upper)
    want <- by_dense_route(box, spec)
    got <- quietly(tmvn_loglik(box$lower, upper, 0, spec, gradient = "all", control = tmvn_control(neighbors = 60)))
    # In units of its own parameter, a score's sd is at most about that of the sum of n / 2 squared normals.
    units <- unlist(spec[c("range", "smoothness", "variance", "nugget")])
    expect_routes_agree(got, want, function(all) unlist(all$sigma) * units, 0.2 * sqrt(n / 2))
    expect_routes_agree(got, want, function(all) all$mean, 3)
  }
})

test_that("a sparse matrix has the dense gradient in its stored zeros and across its blocks", {
  skip_if_not_installed("Matrix")
  sparse <- Matrix::sparseMatrix(
    c(1:7, 1, 2, 4, 5, 6), c(1:7, 2, 3, 5, 6, 7),
    x = c(1 + scatter(7), 0.4, 0, -0.3, 0.2, 0), symmetric = TRUE
  )
  stored <- as.matrix(Matrix::summary(sparse)[1:2])
  for (role in c("sigma", "precision")) {
    want <- attr(loglik_of(matrix = as.matrix(sparse), role = role, gradient = "all"), "gradient")[[role]]
    got <- loglik_of(matrix = sparse, role = role, gradient = "all")
    expect_gradient(got, function(all) as.matrix(all[[role]])[stored], want[stored], 1e-5, 1e-9)
  }
})

test_that("a factor model of any size has the gradient of its variances and loadings", {
  n <- 9000
  lower <- ifelse(scatter(n) < 0.3, sin(1:n), ifelse(scatter(n) < 0.6, sin(1:n) - 1, -Inf))
  upper <- ifelse(scatter(n) > 0.9, Inf, sin(1:n))
  for (count in 1:3) {
    entries <- c(0.5 + scatter(n, 0.3), 0.3 * cos(outer(1:n, sqrt(1:count))))
    at <- function(values, ...) tmvn_loglik(lower, upper, 0.1, spec_factor(values[1:n], matrix(values[-(1:n)], n)), ...)
    chosen <- c(1:3, n + 1:3, count * n + 8)
    want <- central_differences(function(values) at(replace(entries, chosen, values)), entries[chosen], 1e-4)
    expect_gradient(at(entries, gradient = "all"), function(all) unlist(all$sigma)[chosen], want, 1e-4, 1e-7)
  }
})

test_that("an AR(1) has the gradient of its dense matrix, in either role and over rows", {
  upper <- rbind(pmax(sin(1:60), 0), cos(1:60))
  for (lower in list(ifelse(upper > 0, upper, -Inf), upper)) {
    for (role in c("sigma", "precision")) {
      on <- function(matrix) {
        do.call(tmvn_loglik, c(list(lower, upper, scatter(60), gradient = "all"), stats::setNames(list(matrix), role)))
      }
      dense <- attr(on(as.matrix(spec_arma(60, 0.6, variance = 2))), "gradient")[[role]]
      slopes <- central_differences(function(p) as.matrix(spec_arma(60, p[1], variance = p[2])), c(0.6, 2), 1e-6)
      expect_gradient(on(spec_arma(60, 0.6, variance = 2)), function(all) all[[role]], c(dense) %*% slopes, 1e-3, 1e-6)
    }
  }
})

test_that("small rows have from their formulas the gradient that the sweep gives", {
  for (n in 2:5) {
    box <- lapply(ragged(12 * n), matrix, 12, byrow = TRUE)
    # The formulas cancel on so narrow an interval, and leave that row to the plan.
    box$lower[3, 1] <- 0.2
    box$upper[3, 1] <- 0.2 + 1e-9
    given <- crossprod(matrix(cos((1:n^2)^2), n)) + diag(1:n / 2)
    for (role in c("sigma", "precision")) {
      at <- function(...) do.call(tmvn_loglik, c(box, list(0.1 * 1:n, ...), stats::setNames(list(given), role)))
      want <- attributes(at(gradient = "all", method = "sweep"))
      expect_routes_agree(at(gradient = "all"), want, function(all) all[[role]], 1e-4)
      slopes <- unlist(want$gradient[2:3])
      expect_lt(max(abs(unlist(attr(at(gradient = TRUE), "gradient")[2:3]) - slopes) / (1 + abs(slopes))), 1e-8)
    }
  }
})

test_that("a dense matrix with structure has the derivative along a change that keeps it", {
  n <- 150
  box <- ragged(n)
  shuffled <- order(scatter(n, 0.3183))
  factors <- function(count) {
    function(t) diag(0.5 + scatter(n) + t * cos(1:n)) + tcrossprod(cos(outer(1:n, sqrt(1:count)) + t))
  }
  kinds <- list(
    sigma = factors(1), sigma = factors(3),
    precision = function(t) as.matrix(spec_tridiagonal(2 + t * cos(1:n), t - scatter(n - 1)))[shuffled, shuffled],
    precision = function(t) as.matrix(spec_arma(n, c(0.5 + t, -0.2), 0.3 - t))
  )
  for (k in seq_along(kinds)) {
    role <- names(kinds)[k]
    at <- function(t, ...) do.call(tmvn_loglik, c(box, list(...), stats::setNames(list(kinds[[k]](t)), role)))
    change <- c(central_differences(kinds[[k]], 0, 1e-5))
    got <- attributes(at(0, gradient = "all"))
    expect_identical(got$method, "sweep")
    expect_relative(sum(got$gradient[[role]] * change), central_differences(at, 0, 1e-4), 1e-6)
    expect_lt(max(got$gradient_error[[role]]), 1e-3)
  }
})
