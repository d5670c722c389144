# The peers of bench/fit-speed.R. Each gives NULL if it is not installed. Otherwise it gives its `name`, its `seconds`,
# its `own` log likelihood, and the `truth` at its estimates.

# nolint start: object_usage_linter.
has <- function(package) requireNamespace(package, quietly = TRUE)

true_loglik <- function(...) c(suppressWarnings(tmvn_loglik(...)))

binary_box <- function(y) list(lower = ifelse(y, 0, -Inf), upper = ifelse(y, Inf, 0))

by_gls <- function(d) {
  if (!has("nlme")) {
    return(NULL)
  }
  run <- timed(nlme::gls(y ~ x, d, nlme::corExp(form = ~ t | id, nugget = TRUE), method = "ML"))
  shape <- coef(run$value$modelStruct$corStruct, unconstrained = FALSE)
  variances <- run$value$sigma^2 * c(1 - shape[["nugget"]], shape[["nugget"]])
  subject <- function(own) {
    true_loglik(own$y, own$y, own$mean, spec_exponential(own$t, shape[["range"]], variances[1], variances[2]))
  }
  truth <- sum(vapply(split(cbind(d, mean = c(fitted(run$value))), d$id), subject, 0))
  list(name = "`gls()`", seconds = run$seconds, own = c(logLik(run$value)), truth = truth)
}

by_glmer <- function(d) {
  if (!has("lme4")) {
    return(NULL)
  }
  run <- timed(lme4::glmer(y ~ x + (1 | id), d, binomial("probit"), nAGQ = 25))
  by_group <- lapply(c(binary_box(d$y), list(predict(run$value, re.form = NA))), matrix, ncol = 8, byrow = TRUE)
  sigma <- spec_factor(1, rep(lme4::getME(run$value, "theta")[[1]], 8))
  truth <- sum(true_loglik(by_group[[1]], by_group[[2]], by_group[[3]], sigma))
  list(name = "`glmer()`, 25 nodes", seconds = run$seconds, own = c(logLik(run$value)), truth = truth)
}

by_gpgp <- function(d) {
  if (!has("GpGp")) {
    return(NULL)
  }
  sites <- as.matrix(d[c("x", "y", "z")])
  set.seed(1)
  run <- timed(GpGp::fit_model(d$windspeed, sites, covfun_name = "matern15_isotropic", silent = TRUE))
  parameters <- run$value$covparms
  sigma <- spec_matern(sites, parameters[2], 1.5, parameters[1], parameters[1] * parameters[3])
  truth <- true_loglik(d$windspeed, d$windspeed, run$value$betahat[[1]], sigma)
  list(name = "GpGp", seconds = run$seconds, own = run$value$loglik, truth = truth)
}

# GPBoost's Python package, with Laplace's approximation and 20 neighbours.
by_gpboost <- function(d) {
  file <- tempfile(fileext = ".csv")
  on.exit(unlink(file))
  write.csv(data.frame(d[c("e", "s")], y = as.integer(d$y)), file, row.names = FALSE)
  script <- file.path(folder, "fit-speed", "probit_gpboost.py")
  # R's own library path can give Python the shared library of another Python.
  said <- suppressWarnings(system2("python3", shQuote(c(script, file)), TRUE, FALSE, env = "LD_LIBRARY_PATH="))
  if (!is.null(attr(said, "status"))) {
    return(NULL)
  }
  found <- as.list(scan(text = said[length(said)], quiet = TRUE))
  names(found) <- c("seconds", "own", "mean", "variance", "range")
  box <- binary_box(d$y)
  sigma <- spec_exponential(d[c("e", "s")], found$range, found$variance, 1)
  truth <- true_loglik(box$lower, box$upper, found$mean, sigma)
  list(name = "GPBoost", seconds = found$seconds, own = found$own, truth = truth)
}
# nolint end
