# tmvn_fit() against nlminb() and optimHess() around tmvn_loglik() of an earlier release, on one thread.
#   Rscript bench/fit.R DATA LIBRARY [NAME...] [--quick]
# DATA is a folder with the files that docs/fitting.md lists, and LIBRARY a library that holds that release. The names
# choose among missouri, cloud, polio and oil.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))

arguments <- setdiff(commandArgs(TRUE), "--quick")
if (length(arguments) < 2) stop("Give the data's folder and the library that holds an earlier tmvn.")
read_table <- function(file) head(read.csv(file.path(arguments[1], file)), sized(Inf, 60))

# Each case has its `data`, the `fit`, and for the baseline a `problem` for each `par`, from a fair `start`.
cases <- list(
  missouri = list(
    title = "Missouri dioxin", speed = 10,
    data = function() {
      within(read_table("missouri.csv"), {
        upper <- log(TCDD)
        lower <- ifelse(cens == 1, -Inf, upper)
        east <- xcoord / 100
      })
    },
    fit = function(d) tmvn_fit(cbind(lower, upper) ~ 1, d, cov_exponential(~ east + ycoord), control = one_thread()),
    start = c(-1, log(10), log(2), log(0.5)),
    problem = function(par, d) {
      list(d$lower, d$upper, par[1], spec_exponential(d[c("east", "ycoord")], exp(par[2]), exp(par[3]), exp(par[4])))
    }
  ),
  cloud = list(
    title = "Cloud ceiling, AR(2)", speed = 10,
    data = function() {
      within(read_table("cloudceiling.csv"), {
        lower <- ifelse(is.na(y), -Inf, y)
        upper <- ifelse(is.na(y) | cc == 1, Inf, y)
      })
    },
    fit = function(d) tmvn_fit(cbind(lower, upper) ~ 1, d, cov_arma(2), control = one_thread()),
    start = c(4, 0, 1, 0),
    problem = function(par, d) {
      partial <- tanh(par[3:4])
      list(d$lower, d$upper, par[1], spec_arma(nrow(d), partial * c(1 - partial[2], 1), variance = exp(par[2])))
    }
  ),
  polio = list(
    title = "Polio, negative binomial ARMA(2, 1)", speed = 10,
    data = function() read_table("polio.csv"),
    fit = function(d) tmvn_fit(y ~ ., d, cov_arma(2, 1), "negbin", control = one_thread()),
    start = c(0.2, -4, 0, -0.5, 0.2, -0.4, log(0.5), 0, 0.1, 0.1),
    problem = function(par, d) {
      mean <- exp(drop(cbind(1, as.matrix(d[-1])) %*% par[1:6]))
      score <- function(k) -qnorm(pnbinom(k, exp(-par[7]), mu = mean, lower.tail = FALSE, log.p = TRUE), log.p = TRUE)
      partial <- tanh(par[8:10])
      series <- function(n, variance) spec_arma(n, partial[1:2] * c(1 - partial[2], 1), partial[3], variance)
      list(score(d$y - 1), score(d$y), 0, series(nrow(d), 1 / as.matrix(series(1, 1))[1]))
    }
  ),
  oil = list(
    title = "Oil wells, spatial probit", speed = 20,
    data = function() read_table("oilwell.csv"),
    fit = function(d) {
      tmvn_fit(Success ~ 1, d, cov_exponential(~ Easting + Northing), binomial("probit"), control = one_thread())
    },
    start = c(-0.8, log(2), -1),
    problem = function(par, d) {
      sigma <- spec_exponential(d[c("Easting", "Northing")], exp(par[2]), plogis(-par[3]), plogis(par[3]))
      list(ifelse(d$Success == 1, 0, -Inf), ifelse(d$Success == 1, Inf, 0), par[1], sigma)
    }
  )
)

# Runs in a process of its own, so it names nothing else in this file.
baseline <- function(case, d, iterations) {
  calls <- 0
  cost <- function(par) {
    calls <<- calls + 1
    loglik <- function() do.call(tmvn_loglik, c(case$problem(par, d), list(control = tmvn_control(threads = 1))))
    tryCatch(-c(loglik()), tmvn_error = function(error) Inf)
  }
  best <- nlminb(case$start, cost, control = list(iter.max = iterations))
  optimHess(best$par, cost)
  list(loglik = -best$objective, calls = calls)
}

begin_report("Fits, with standard errors")
table_head("Data", "tmvn_fit()", "Approximate, true calls", "Log likelihood", "Baseline", "Its calls", "Its value")
for (case in if (length(arguments) > 2) cases[arguments[-(1:2)]] else cases) {
  d <- case$data()
  new <- repeated(case$fit(d))
  old <- in_new_process(
    baseline(case, d, steps),
    baseline = baseline, case = case, d = d, steps = sized(150, 2), .library = arguments[2]
  )
  loglik <- logLik(new$value)
  table_row(
    case$title, duration(new$seconds), toString(new$value$evaluations),
    sprintf("%.3f (error %.1g)", loglik, attr(loglik, "error")), duration(old$seconds), old$value$calls,
    sprintf("%.3f", old$value$loglik)
  )
  # A fit that has not converged has no speed to boast of.
  ratio <- if (new$value$converged) new$seconds / old$seconds else Inf
  target(case$title, versus(new, old), 1 / ratio, at_least = case$speed)
}
end_report()
