# The standard normal far in its tails.

# qnorm(log.p = TRUE). Before R 4.3 that has as few as five digits beyond 27 standard deviations, so Newton's method
# finishes it. The slope of the log probability there is -z - 1 / z, to three parts in a million.
normal_quantile <- function(log_p) {
  z <- stats::qnorm(log_p, log.p = TRUE)
  far <- which(z < -27 & z > -1e150)
  for (step in 1:3) z[far] <- z[far] + (stats::pnorm(z[far], log.p = TRUE) - log_p[far]) / (z[far] + 1 / z[far])
  z
}

# Each interval turned by `sign` to face the lower tail, where its probabilities keep their digits. `near` and `far` are
# the log probabilities below its two ends.
facing_down <- function(lower, upper) {
  sign <- ifelse(lower > -upper, -1, 1)
  below <- function(end) stats::pnorm(end(sign * lower, sign * upper), log.p = TRUE)
  list(sign = sign, near = below(pmax), far = below(pmin))
}

interval_log_chance <- function(lower, upper) {
  ends <- facing_down(lower, upper)
  ends$near + log(-expm1(ends$far - ends$near))
}

# The point that has a `share` of each interval's probability on the side away from the tail.
interval_quantile <- function(lower, upper, share) {
  ends <- facing_down(lower, upper)
  ends$sign * normal_quantile(ends$near + log1p(share * expm1(ends$far - ends$near)))
}

# The mean square within each interval. Where the formula cancels, the interval is narrow or far, and its median serves.
interval_mean_square <- function(lower, upper) {
  log_chance <- interval_log_chance(lower, upper)
  term <- function(end) ifelse(is.finite(end), end * exp(stats::dnorm(end, log = TRUE) - log_chance), 0)
  ifelse(log_chance > -15, 1 + term(lower) - term(upper), interval_quantile(lower, upper, 0.5)^2)
}
