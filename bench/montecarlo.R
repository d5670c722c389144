# Fields on a map, against five other packages. The score is the mean squared error in log P times seconds, which
# for plain Monte Carlo does not depend on the number of draws. From three seeds it is good to a factor of about
# three, so read it beside the number of seeds.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))

# Each gives log P, at its default number of draws unless noted. An absolute tolerance would end the work at once on
# probabilities this small, so it is turned off. The peers are handed the dense matrix, and not charged for it.
peers <- list(
  # Its manual prefers plain Monte Carlo above 50 dimensions.
  TruncatedNormal = function(p) {
    log(TruncatedNormal::pmvnorm(sigma = p$dense, lb = p$lower, ub = p$upper, type = "mc", check = FALSE))
  },
  # Its approximate normal cdf saves a quarter of the time, and moves log P far less than the noise does.
  pedmod = function(p) {
    log(pedmod::mvndst(
      p$lower, p$upper, numeric(p$n), p$dense, abs_eps = 0, rel_eps = 1e-3, use_aprx = TRUE, use_tilting = TRUE
    ))
  },
  # 30,000 draws like the others: its default of four times that would only charge more time against its bias.
  VeccTMVN = function(p) {
    VeccTMVN::pmvn(p$lower, p$upper, 0, p$sites, p$kernel, p$parameters, reorder = 3, NLevel2 = 2500, retlog = TRUE)
  },
  tlrmvnmvt = function(p) log(2) * tlrmvnmvt::pmvn(p$lower, p$upper, sigma = p$dense, uselog2 = TRUE),
  mvtnorm = function(p) log(mvtnorm::pmvnorm(p$lower, p$upper, sigma = p$dense, abseps = 0, releps = 1e-3))
)
peers <- peers[begin_report("Monte Carlo against other packages", names(peers))]

# `truth` is from long importance-sampling runs, with standard error `se`. That error is left in every score, where
# it counts most against the most accurate package. `kernel` and `parameters` are the same model in GpGp's terms.
data(meuse, package = "sp")
exponential_grid <- function(name, sites, truth, se) {
  list(
    name = name, lower = -Inf, upper = 0, truth = truth, se = se,
    sites = sites, sigma = function(sites) spec_exponential(sites, 0.1),
    kernel = "exponential_isotropic", parameters = c(1, 0.1, 0)
  )
}
problems <- sized(
  list(
    list(
      name = "meuse below -0.5", lower = -Inf, upper = -0.5, truth = -25.31855, se = 0.00015,
      sites = as.matrix(meuse[c("x", "y")]), sigma = function(sites) spec_exponential(sites, 400),
      kernel = "exponential_isotropic", parameters = c(1, 400, 0)
    ),
    exponential_grid("30 x 30 exponential", square(30), truth = -54.0672, se = 0.0017),
    list(
      name = "30 x 30 Matern", lower = -1, upper = 1, truth = -31.3428, se = 0.0014,
      sites = square(30), sigma = function(sites) spec_matern(sites, 0.1, 1.5, nugget = 0.01),
      kernel = "matern15_isotropic", parameters = c(1, 0.1, 0.01)
    )
  ),
  list(exponential_grid("10 x 10 exponential", square(10), truth = -31.35539, se = 0.00006))
)

# A peer runs in a fork, so that a crash counts as a failure and a call that stalls can be ended.
within_limit <- function(call, limit = 120) {
  if (.Platform$OS.type != "unix") {
    return(call)
  }
  job <- parallel::mcparallel(call, mc.set.seed = FALSE, silent = TRUE)
  done <- suppressWarnings(parallel::mccollect(job, wait = FALSE, timeout = limit))
  if (is.null(done)) {
    tools::pskill(job$pid, tools::SIGKILL)
    suppressWarnings(parallel::mccollect(job))
  }
  if (is.list(done[[1]])) done[[1]] else list(value = NA, seconds = limit, stalled = TRUE)
}

table_head("Problem", "Package", "Seeds", "Failed", "Time", "Bias", "RMSE", "MSE x seconds", "Over tmvn's")
for (p in problems) {
  p$n <- nrow(p$sites)
  p$dense <- as.matrix(p$sigma(p$sites))
  p[c("lower", "upper")] <- lapply(p[c("lower", "upper")], rep, p$n)
  runs <- c(
    tmvn = function(seed) timed(log_p(p$lower, p$upper, sigma = p$sigma(p$sites), control = one_thread(seed = seed))),
    lapply(peers, function(peer) function(seed) within_limit(timed(tryCatch(peer(p), error = function(e) NA))))
  )
  scores <- numeric()
  for (package in names(runs)) {
    s <- score_over_seeds(runs[[package]], p$truth, sized(40, 3), budget = if (package == "tmvn") 20 else 10)
    if (package == "tmvn" && s$failed > 0) stop("tmvn gave no estimate for ", p$name)
    scores[package] <- s$score
    table_row(
      p$name, package, s$seeds, s$failed, duration(s$seconds), s$bias, s$rmse, s$score, s$score / scores[["tmvn"]]
    )
  }
  best <- c(names(which.min(scores[-1])), "no peer")[1]
  target(
    paste0(p$name, " (reference ", p$truth, ", se ", figure(p$se), "): the best peer's score over tmvn's"),
    paste0(figure(scores["tmvn"]), " against ", figure(scores[best]), " (", best, ")"),
    scores[best] / scores["tmvn"], at_least = 100
  )
}

end_report()
