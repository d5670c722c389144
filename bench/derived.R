# What moments and draws cost beside a probability, and moments against tmvtnorm::mtmvnorm().

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
peers <- begin_report("Moments and draws", "tmvtnorm")

n <- sized(1000, 50)
side <- sized(30, 8)
box <- uneven_box(n)
sites <- uneven_sites(n)
map <- square(side)
field <- sprintf("%d x %d exponential orthant", side, side)

# Each applies a function of tmvn to its problem.
problems <- list(
  function(f) f(box$lower, box$upper, precision = spec_tridiagonal(4, -2, n), control = one_thread()),
  function(f) f(upper = 0, sigma = spec_arma(n, ar = 0.9), control = one_thread()),
  function(f) f(upper = 0, sigma = spec_exponential(sites, 3, nugget = 0.25), control = one_thread()),
  function(f) f(-1, 1.5, sigma = spec_matern(sites, 2, 1.5, nugget = 0.1), control = one_thread()),
  function(f) f(upper = 0, sigma = spec_exponential(map, 0.1), control = one_thread())
)
names(problems) <- c(
  with_n(c("Tridiagonal precision", "AR(1) orthant", "Exponential with a nugget", "Matern 3/2 with a nugget"), n), field
)
probability <- lapply(problems, function(problem) repeated(problem(tmvn_prob)))
moments <- lapply(problems, function(problem) repeated(problem(tmvn_moments)))
for (name in names(problems)) {
  target(
    paste0(name, ": all means and variances, in probabilities"), versus(moments[[name]], probability[[name]]),
    moments[[name]]$seconds / probability[[name]]$seconds, at_most = 5
  )
}

n <- sized(20, 6)
sigma <- ar1(n, 0.9)
ours <- repeated(tmvn_moments(upper = 0, sigma = sigma, cov = TRUE, control = one_thread()))
theirs <- list(seconds = NA)
gap <- NA
if ("tmvtnorm" %in% peers) {
  set.seed(1)
  theirs <- repeated(tmvtnorm::mtmvnorm(sigma = sigma, upper = rep(0, n)))
  gap <- max(abs(c(theirs$value$tmean - ours$value$mean, theirs$value$tvar - ours$value$cov)))
}
target(
  paste0(with_n("AR(1) orthant", n), ": mean and covariance, speed over mtmvnorm()"),
  paste0(versus(ours, theirs), "; they differ by ", figure(gap)), theirs$seconds / ours$seconds, at_least = 2000
)

count <- 1000
set.seed(1)
draws <- repeated(problems[[field]](function(...) tmvn_sample(count, ...)))
target(
  paste0(field, ": ", count, " draws, in probabilities"), versus(draws, probability[[field]]),
  draws$seconds / probability[[field]]$seconds, at_most = 10
)

# Independent draws keep every coordinate within this limit at least 99 times in 100.
expected <- moments[[field]]$value
standard_errors <- sqrt(expected$var / count + (expected$error$mean / qnorm(0.995))^2)
z <- (colMeans(draws$value) - expected$mean) / standard_errors
target(
  "The same: largest gap between their means and tmvn_moments()",
  paste0("root mean square ", figure(sqrt(mean(z^2))), " se; `exact` is ", attr(draws$value, "exact")), max(abs(z)),
  at_most = qnorm(1 - 0.005 / length(z)), unit = "se"
)

end_report()
