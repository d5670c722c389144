huron_table <- function(limit = -Inf) {
  level <- c(LakeHuron)
  data.frame(year = 1875:1972, level, lower = ifelse(level < limit, -Inf, level), upper = pmax(level, limit))
}

# Cadmium is recorded as 0.2 where none was found.
cadmium_table <- function(rows = TRUE) {
  meuse <- meuse_data()[rows, ]
  meuse$lower <- ifelse(meuse$cadmium < 0.4, -Inf, log(meuse$cadmium))
  meuse$upper <- log(pmax(meuse$cadmium, 0.4))
  meuse
}

# Normal errors with covariance `sigma`, the same at every call.
seeded_errors <- function(sigma, seed = 1, groups = 1) {
  withr::with_seed(seed, as.vector(crossprod(chol(sigma), matrix(rnorm(groups * nrow(sigma)), nrow(sigma)))))
}

# The same maximum as another fitter's, with the same coefficients to a thousandth of their standard errors.
expect_same_fit <- function(fit, other, coefficients = coef(other), tol = 1e-5) {
  expect_true(fit$converged)
  expect_lt(abs(c(logLik(fit)) - c(logLik(other))), tol)
  expect_equal(attr(logLik(fit), "df"), attr(logLik(other), "df"))
  expect_lt(max(abs(coef(fit) - coefficients) / sqrt(diag(vcov(fit)))), 1e-3)
}

expect_relative <- function(got, want, tol) {
  expect_lt(max(abs(as.numeric(as.matrix(got)) / as.numeric(as.matrix(want)) - 1)), tol)
}

standard_errors <- function(fit, ...) {
  sqrt(diag(vcov(fit, ...)))
}

# The fit is where `loglik(parameters)` has its top: by central differences, no Newton step is longer than `reach`
# standard errors.
expect_at_top <- function(fit, loglik, reach = 0.02, tol = 1e-5) {
  estimates <- coef(fit, "all")
  free <- intersect(names(which(standard_errors(fit, "all") > 0)), names(formals(loglik)))
  at <- function(values) c(do.call(loglik, as.list(values[names(formals(loglik))])))
  slope <- function(name) {
    h <- 0.01 / sqrt(solve(vcov(fit, "all")[free, free])[name, name])
    (at(replace(estimates, name, estimates[name] + h)) - at(replace(estimates, name, estimates[name] - h))) / (2 * h)
  }
  gradient <- vapply(free, slope, 0)
  expect_lt(abs(at(estimates) - c(logLik(fit))), tol)
  expect_lt(sqrt(sum(gradient * vcov(fit, "all")[free, free] %*% gradient)), reach)
}

# A fit to counts that have more spread than their margin, which it must say.
overdispersed_fit <- function(...) {
  call <- `[[<-`(sys.call(), 1L, quote(tmvn_fit))
  caller <- parent.frame()
  expect_warning(fit <- eval(call, caller), "overdispersed", class = "tmvn_warning")
  fit
}
