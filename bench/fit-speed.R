# Whole fits, with their standard errors and true likelihood, against the previous release and the fastest peers.
#   Rscript bench/fit-speed.R --release=LIBRARY --data=DATA [--case=NAME,...] [--quick]
# DATA is a folder with the files that docs/fitting.md lists. Each fit runs in a process of its own, on one thread.

folder <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(folder, "common.R"))
source(file.path(folder, "fit-speed", "data.R"))
source(file.path(folder, "fit-speed", "peers.R"))
if (is.null(release) || is.null(option("data"))) stop("Give --release=LIBRARY and --data=DATA.")

# nolint start: object_usage_linter.
probit_case <- function(side, speed = NULL, peer = by_gpboost) {
  list(
    title = paste("Probit,", format(side^2, big.mark = ","), "sites"), speed = speed, peer = peer,
    data = function() probit_map(sized(side, 12)),
    fit = quote(tmvn_fit(y ~ 1, d, cov_exponential(~ e + s), binomial("probit"), control = control))
  )
}

cases <- list(
  probit300 = probit_case(17, peer = NULL),
  probit2500 = probit_case(50, 10),
  probit3000 = probit_case(55, peer = NULL),
  probit22500 = probit_case(150, 4),
  winds = list(
    title = "18,973 winds, uncensored", speed = 3, data = winds, peer = by_gpgp,
    fit = quote(tmvn_fit(windspeed ~ 1, d, cov_matern(~ x + y + z), control = control))
  ),
  wells = list(
    title = "24,701 wells", speed = 4, data = wells,
    fit = quote(tmvn_fit(cbind(lower, upper) ~ 0, d, cov_matern(~ x + y + t, axes = c(1, 1, 2)), control = control))
  ),
  visits = list(
    title = "500 subjects at irregular times", speed = 15, data = visits, peer = by_gls,
    fit = quote(tmvn_fit(y ~ x, d, cov_exponential(~ t | id), control = control))
  ),
  litters = list(
    title = "1,000 binary groups", speed = 10, data = litters, peer = by_glmer,
    fit = quote(tmvn_fit(y ~ x, d, cov_exchangeable(~ 1 | id), binomial("probit"), control = control))
  ),
  unstructured = list(
    title = "Unstructured, 10 visits", speed = 10, data = function() panel(10),
    fit = quote(tmvn_fit(y ~ 1, d, cov_unstructured(~ visit | id), control = control))
  ),
  binary_visits = list(
    title = "Unstructured and binary, 6 visits", speed = 5, data = function() panel(6),
    fit = quote(tmvn_fit(y > 0 ~ 1, d, cov_unstructured(~ visit | id), binomial("probit"), control = control))
  ),
  levels = list(
    title = "A covariate of 200 levels", speed = 5, data = many_levels,
    fit = quote(tmvn_fit(cbind(lower, upper) ~ level, d, cov_arma(1), control = control))
  ),
  gap = list(
    title = "100 rows with a gap of a million steps", speed = 50,
    data = function() data.frame(t = c(1:50, sized(1e6, 1e3) + 1:50), y = c(Nile)),
    fit = quote(tmvn_fit(y ~ 1, d, cov_arma(1, time = ~t), control = control))
  ),
  # At the estimates of VeccTMVN's authors.
  wells_likelihood = list(
    title = "One likelihood of the wells", speed = 1.5, data = wells,
    fit = quote({
      sites <- cbind(d$x / 0.0350653, d$y / 0.0350653, d$t / 12.46408)
      tmvn_loglik(d$lower, d$upper, 0, spec_matern(sites, 1, 1.5, 13.28413, 0.935614), control = control)
    })
  )
)
if (!is.null(option("case"))) cases <- cases[strsplit(option("case"), ",")[[1]]]

# A small fit first loads the code, and a brief fit is timed three times. Only numbers come back.
run_case <- function(case, d, library = NULL) {
  work <- function(fit, d, timed) {
    control <- tmvn_control(threads = 1)
    tmvn_fit(level > 579 ~ 1, data.frame(level = c(LakeHuron)), cov_arma(1), binomial("probit"), control = control)
    runs <- list(timed(eval(fit)))
    while (length(runs) < 3 && runs[[1]]$seconds < 3) runs <- c(runs, list(timed(eval(fit))))
    result <- runs[[1]]$value
    is_fit <- inherits(result, "tmvn_fit")
    list(
      loglik = if (is_fit) result$loglik else result, converged = !is_fit || result$converged,
      seconds = median(vapply(runs, `[[`, 0, "seconds"))
    )
  }
  environment(work) <- globalenv()
  run <- in_new_process(work(fit, d, timed), work = work, fit = case$fit, d = d, timed = timed, .library = library)
  c(run$value, megabytes = run$megabytes)
}

show_loglik <- function(loglik) sprintf("%.3f (error %.1g)", loglik, attr(loglik, "error"))

begin_report("Fits against the previous release and the peers", c("nlme", "lme4", "GpGp"))
table_head(
  "Fit", "Time", "Log likelihood", "The release", "Its log likelihood", "Peer", "Its time",
  "Its own value less the truth", "The truth there less our top"
)
times <- list()
for (name in names(cases)) {
  case <- cases[[name]]
  d <- case$data()
  new <- run_case(case, d)
  old <- run_case(case, d, release)
  peer <- if (!is.null(case$peer)) case$peer(d)
  gaps <- sprintf("%.3f", c(peer$own - peer$truth, peer$truth - new$loglik))
  beside <- if (is.null(peer)) rep("", 4) else c(peer$name, duration(peer$seconds), gaps)
  ours <- lapply(list(new, old), function(run) c(duration(run$seconds), show_loglik(run$loglik)))
  do.call(table_row, as.list(c(case$title, unlist(ours), beside)))
  times[[name]] <- new$seconds
  # A fit that has not converged has no speed to boast of.
  speed <- new$converged * old$seconds / new$seconds
  if (!is.null(case$speed)) target(case$title, versus(new, old), speed, at_least = case$speed)
  memory <- paste(figure(new$megabytes), "MB against", figure(old$megabytes))
  target(paste0(case$title, ": peak memory"), memory, new$megabytes / old$megabytes, at_most = 2)
}
if (all(c("probit300", "probit3000") %in% names(times))) {
  measured <- paste(duration(times$probit3000), "against", duration(times$probit300))
  target("A probit of 3,025 sites over one of 289", measured, times$probit3000 / times$probit300, at_most = 20)
}
end_report()
# nolint end
