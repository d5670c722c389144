# How often the 95% intervals of tmvn_fit() cover the truth, on seeded simulations.
#   Rscript bench/intervals.R [NAME...] [--quick]

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))

rounds <- sized(800, 3)
profiled <- sized(100, 1)

errors <- function(sigma, groups = 1) as.vector(t(tmvn_sample(groups, sigma = sigma, control = one_thread())))
below_limit <- function(y, limit) data.frame(lower = ifelse(y < limit, -Inf, y), upper = pmax(y, limit))
fit_with <- function(...) tmvn_fit(..., control = one_thread())

# Each scenario has the `truth`, and a function that draws data and fits them. Its covariance's `profile` parameter
# also gets a profile interval.
scenarios <- list(
  series = list(
    title = "AR(1), 300 steps, half censored", truth = c(x = 0.5, variance = 1, ar1 = 0.6), profile = "ar1",
    fit = function() {
      x <- rnorm(300)
      d <- data.frame(x, below_limit(0.5 * x + errors(spec_arma(300, 0.6)), 0))
      fit_with(cbind(lower, upper) ~ x, d, cov_arma(1))
    }
  ),
  counts = list(
    title = "negative binomial AR(1), 300 steps", truth = c(x = 0.4, ar1 = 0.5, dispersion = 0.5),
    profile = "dispersion",
    fit = function() {
      x <- rnorm(300)
      y <- qnbinom(pnorm(errors(spec_arma(300, 0.5, variance = 0.75))), size = 2, mu = exp(1 + 0.4 * x))
      fit_with(y ~ x, data.frame(x, y), cov_arma(1), "negbin")
    }
  ),
  map = list(
    title = "exponential field, 150 sites, 40% censored", truth = c(x = 0.5, variance = 1, range = 0.08),
    profile = "range",
    fit = function() {
      d <- data.frame(east = runif(150), north = runif(150), x = rnorm(150))
      y <- 0.5 * d$x + errors(spec_exponential(d[1:2], 0.08, 1, 0.1))
      fit_with(cbind(lower, upper) ~ x, cbind(d, below_limit(y, -0.3)), cov_exponential(~ east + north, nugget = 0.1))
    }
  ),
  panel = list(
    title = "exchangeable probit, 100 groups of 4", truth = c(`(Intercept)` = -0.3, x = 0.6, rho = 0.5),
    profile = "rho",
    fit = function() {
      d <- data.frame(id = rep(1:100, each = 4), x = rnorm(400))
      d$y <- -0.3 + 0.6 * d$x + errors(equicorrelated(4, 0.5), 100) > 0
      fit_with(y ~ x, d, cov_exchangeable(~ 1 | id), binomial("probit"))
    }
  )
)

# An interval that does not exist counts as a miss.
covers <- function(ends, truth) (ends[, 1] <= truth & truth <= ends[, 2]) %in% TRUE

one_round <- function(seed, scenario) {
  set.seed(seed)
  fit <- suppressWarnings(scenario$fit())
  truth <- scenario$truth
  list(
    converged = fit$converged, wald = covers(confint(fit, names(truth)), truth),
    noise = max(fit$parameters$mc_error / fit$parameters$se, na.rm = TRUE),
    profile = if (seed <= profiled) covers(confint(fit, scenario$profile, method = "profile"), truth[scenario$profile])
  )
}

chosen <- setdiff(commandArgs(TRUE), "--quick")
begin_report("Coverage of the fits' 95% intervals")
table_head("Scenario", "Converged", "Largest Monte Carlo error, in standard errors", "Time")
for (scenario in if (length(chosen)) scenarios[chosen] else scenarios) {
  run <- timed(lapply(seq_len(rounds), one_round, scenario))
  field <- function(name) do.call(rbind, lapply(run$value, `[[`, name))
  table_row(scenario$title, paste(sum(field("converged")), "of", rounds), max(field("noise")), duration(run$seconds))
  hits <- c(asplit(field("wald"), 2), list(field("profile")))
  names <- c(paste0("`", names(scenario$truth), "`, Wald"), paste0("`", scenario$profile, "`, profile"))
  for (j in seq_along(hits)) {
    # Coverage may fall short of 95% by three of the simulation's own standard errors.
    least <- 95 - 300 * sqrt(0.95 * 0.05 / length(hits[[j]]))
    counted <- paste(sum(hits[[j]]), "of", length(hits[[j]]))
    target(paste0(scenario$title, ": ", names[j]), counted, 100 * mean(hits[[j]]), at_least = least, unit = "%")
  }
}
end_report()
