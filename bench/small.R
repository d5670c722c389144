# Dense problems with N = 6 to 20 against mvtnorm::pmvnorm(), both at their defaults. The score is the mean squared
# error in log P times seconds.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
if (!length(begin_report("Small dense problems", "mvtnorm"))) quit()

# Monte Carlo is forced on these, and the sweep gives the truth.
structured <- list(
  "equicorrelated 0.5" = function(n) equicorrelated(n, 0.5),
  "AR(1) 0.9" = function(n) ar1(n, 0.9),
  "two factors" = function(n) cov2cor(diag(0.2 + scatter(n)) + tcrossprod(cbind(cos(1:n), scatter(n, 0.4142135624))))
)
unstructured <- list(
  "Wishart" = function(n) {
    set.seed(n)
    cov2cor(rWishart(1, 2 * n, diag(n))[, , 1])
  },
  "sites on a map" = function(n) as.matrix(spec_exponential(cbind(scatter(n, 0.7548777), scatter(n, 0.5698403)), 0.4))
)
groups <- list(montecarlo = structured, auto = unstructured)
boxes <- list("below 0" = c(-Inf, 0), "within 2" = c(-2, 2), "above 1.5" = c(1.5, Inf))
seeds <- sized(30, 3)

# Without a structure the truth is a run 128 times the usual length, which a long run of pmvnorm() has to confirm.
long_run <- function(lower, upper, sigma, length) {
  ours <- tmvn_prob(lower, upper, sigma = sigma, log = TRUE, control = tmvn_control(draws = length, seed = 1e6))
  set.seed(1)
  theirs <- mvtnorm::pmvnorm(lower, upper, sigma = sigma, maxpts = length / 8, abseps = 0)
  structure(ours, gap = abs(exp(ours) - theirs) / (attr(theirs, "error") + exp(ours) * attr(ours, "error")))
}

table_head(
  "N", "Matrix", "Box", "Method", "Error of the truth", "Time", "RMSE", "pmvnorm() time", "pmvnorm() RMSE",
  "Its score over tmvn's"
)
gaps <- numeric()
for (method in names(groups)) {
  for (n in sized(c(6L, 10L, 15L, 20L), 10L)) {
    ratios <- numeric()
    for (kind in names(groups[[method]])) {
      sigma <- groups[[method]][[kind]](n)
      for (box in names(boxes)) {
        lower <- rep(boxes[[box]][1], n)
        upper <- rep(boxes[[box]][2], n)
        truth <- switch(method,
          montecarlo = log_p(lower, upper, sigma = sigma, method = "sweep"),
          auto = long_run(lower, upper, sigma, sized(2^22, 2^18))
        )
        gaps <- c(gaps, attr(truth, "gap"))
        ours <- score_over_seeds(function(seed) {
          timed(log_p(lower, upper, sigma = sigma, method = method, control = one_thread(seed = seed)))
        }, truth, seeds)
        theirs <- score_over_seeds(function(seed) {
          timed(log(mvtnorm::pmvnorm(lower, upper, sigma = sigma)))
        }, truth, seeds)
        if (ours$failed > 0) stop("tmvn gave no estimate for ", kind, ", ", box)
        ratio <- if (theirs$failed == seeds) Inf else theirs$score / ours$score
        ratios[paste0(kind, ", ", box)] <- ratio
        table_row(
          n, kind, box, method, attr(truth, "error"), duration(ours$seconds), ours$rmse, duration(theirs$seconds),
          paste0(figure(theirs$rmse), if (theirs$failed > 0) paste0(" (", theirs$failed, " failed)")), ratio
        )
      }
    }
    target(
      sprintf("N = %d, `method = \"%s\"`, %d seeds: pmvnorm()'s score over tmvn's, at worst", n, method, seeds),
      paste0("median ", figure(median(ratios)), " x; worst for ", names(which.min(ratios))), min(ratios), at_least = 1
    )
  }
}
target(
  "Truth without a structure: largest gap from a long run of pmvnorm(), over the sum of their errors",
  paste(length(gaps), "problems"), max(gaps), at_most = 3
)

end_report()
