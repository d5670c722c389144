# Normal responses, observed or censored.

gaussian_methods <- function() {
  list(
    read = read_gaussian, check = check_not_all_censored, start = start_gaussian,
    cut = function(family, at, eta, margin, trials) at - eta,
    respond = function(family, latent, eta, margin, trials) eta + latent
  )
}

check_not_all_censored <- function(family, response) {
  below <- is.infinite(response$lower)
  above <- is.infinite(response$upper)
  if (all(below) || all(above)) {
    abort(
      "Every response is censored from the same side, so the data bound the mean and cannot estimate it. ",
      "Check the censoring indicator: in Surv() it is TRUE for an observed value."
    )
  }
  if (all(below | above) && length(unique(ifelse(below, response$upper, response$lower))) == 1L) {
    abort(
      "Every response is censored at the same limit, so the data say nothing of the variance. ",
      "Fit which side each is on, with `family = binomial(\"probit\")`."
    )
  }
}

# Least squares on a typical value for each interval.
start_gaussian <- function(family, response, x, offset) {
  middle <- typical_values(response$lower, response$upper) - offset
  beta <- least_squares(x, middle)
  variance <- mean((middle - x %*% beta)^2)
  if (variance <= 1e-28 * mean(middle^2)) {
    abort(
      "The terms of `formula` reproduce the response exactly, so there is no variance to estimate. ",
      "Check that the response varies, and that there are more rows than coefficients."
    )
  }
  list(beta = beta, margin = numeric(), variance = variance)
}

# An interval's middle, or its one end that is near the data. An end such as -9999 says no more than an open one.
typical_values <- function(lower, upper) {
  ends <- cbind(lower, upper)
  span <- c(min(upper), max(lower))
  if (span[1L] < span[2L]) ends[ends < span[1L] - 3 * diff(span) | ends > span[2L] + 3 * diff(span)] <- NA
  middle <- rowMeans(replace(ends, is.infinite(ends), NA), na.rm = TRUE)
  replace(middle, is.na(middle), mean(span))
}
