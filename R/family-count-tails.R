# The laws of counts, on the log scale. A `law` here is that of count_law().

# For `n` rows: the `mean` of one trial, and the `trials` and chance of `failure` of a binomial or the `size` of the
# others. A Poisson is a negative binomial of infinite size.
count_law <- function(family, eta, margin, trials, n) {
  eta <- rep_len(eta, n)
  if (family$name == "binomial") {
    failure <- binomial_chance(family$link, eta, success = FALSE)
    list(mean = count_mean(family, eta), trials = rep_len(trials, n), failure = failure)
  } else {
    size <- if (family$name == "negbin") 1 / margin[["dispersion"]] else Inf
    list(mean = count_mean(family, eta), size = rep(size, n))
  }
}

take_counts <- function(law, rows) {
  lapply(law, `[`, rows)
}

# R's function for the law: "d", "p" or "q". A mean outside the link's range gives NaN, which fails the trial step that
# asked for it.
call_count <- function(law, what, x, ...) {
  call <- function(name, ...) suppressWarnings(getExportedValue("stats", paste0(what, name))(x, ...))
  if (!is.null(law$trials)) {
    call("binom", law$trials, law$mean, ...)
  } else if (all(law$size == Inf)) {
    call("pois", law$mean, ...)
  } else {
    call("nbinom", size = law$size, mu = law$mean, ...)
  }
}

# A chance near 1 has lost its digits, which that of a failure still has. `f(law, k, mirrored)` is given the law and
# the number of failures in those rows.
by_rarer_outcome <- function(law, k, f) {
  value <- f(law, k, FALSE)
  rows <- which(law$failure < 0.5)
  if (length(rows) > 0L) {
    mirror <- list(mean = law$failure[rows], trials = law$trials[rows], failure = law$mean[rows])
    value[rows] <- f(mirror, mirror$trials - k[rows], TRUE)
  }
  value
}

count_log_mass <- function(law, k) {
  by_rarer_outcome(law, k, function(law, k, mirrored) call_count(law, "d", k, log = TRUE))
}

# The log chances of k or less, `below`, and of more, `above`.
count_log_tails <- function(law, k) {
  side <- far_side(law, k)
  lapply(c(below = TRUE, above = FALSE), function(lower) {
    tail <- by_rarer_outcome(law, replace(k, side != 0, -1), function(law, k, mirrored) {
      call_count(law, "p", k - mirrored, lower.tail = lower != mirrored, log.p = TRUE)
    })
    far <- which(side == if (lower) -1 else 1)
    if (length(far) > 0L) tail[far] <- far_log_tail(take_counts(law, far), k[far] + !lower, lower)
    replace(tail, side == if (lower) 1 else -1, 0)
  })
}

# -1 where k is far below the mean, 1 where it is far above, and otherwise 0. Far out, R's binomial and negative
# binomial tails are slow, and lose their digits, underflow or even exceed 1.
far_side <- function(law, k) {
  binomial <- !is.null(law$trials)
  rows <- which(k >= 0 & law$mean > 0 & if (binomial) k < law$trials & law$failure > 0 else k + law$size < Inf)
  centre <- law$mean * if (binomial) law$trials else 1
  above <- k + 0.5 >= centre
  mass <- count_log_mass(take_counts(law, rows), (k + above)[rows])
  small <- which(mass < -100)
  rows <- rows[small]
  rows <- rows[which(mass[small] < count_log_mass(take_counts(law, rows), round(centre[rows])) - 100)]
  replace(numeric(length(k)), rows, 2 * above[rows] - 1)
}

# The tail from k outward is an incomplete beta function: the chance of k itself, times a continued fraction.
far_log_tail <- function(law, k, lower) {
  ratio <- if (is.null(law$trials)) {
    negbin_tail_ratio(law$size, law$size / law$mean, k, lower)
  } else if (lower) {
    law$mean * beta_fraction(law$failure, law$trials - k, k + 1)
  } else {
    law$failure * beta_fraction(law$mean, k, law$trials - k + 1)
  }
  count_log_mass(law, k) + log(pmin(pmax(ratio, 1, na.rm = TRUE), .Machine$double.xmax))
}

negbin_tail_ratio <- function(size, rate, k, lower) {
  if (lower) {
    return((1 + k / size) / (1 + rate) * beta_fraction(rate / (1 + rate), size, k + 1))
  }
  # Where 1 + rate loses the rate's digits, the law is a gamma.
  gamma <- stats::pgamma(k * rate, size, lower.tail = FALSE, log.p = TRUE) - stats::dgamma(k * rate, size, log = TRUE)
  ifelse(rate < 1e-9, exp(gamma) / rate, beta_fraction(1 / (1 + rate), k, size))
}

# pbeta(x, a, b) over x^a (1 - x)^b / (a beta(a, b)). This far in a tail, twenty pairs of terms leave only rounding.
beta_fraction <- function(x, a, b) {
  value <- 1
  for (m in 20:0) {
    even <- (m + 1) / (a + 2 * m + 1) * (b - m - 1) / (a + 2 * m + 2) * x
    odd <- -(a + m) / (a + 2 * m) * (a + b + m) / (a + 2 * m + 1) * x
    value <- 1 + odd / (1 + even / value)
  }
  1 / value
}

# The latent value above which the count exceeds k. It comes from the smaller tail, so a count far from its mean keeps
# an interval of its own.
count_cut <- function(law, k) {
  tails <- count_log_tails(law, k)
  sign(tails$above - tails$below) * normal_quantile(pmin(tails$below, tails$above))
}

# The count at a latent value. R's quantile functions go wrong far in a tail or at a chance near 1, and can take hours
# on a large mean. Those rows are found by bisection.
count_at_latent <- function(law, latent) {
  hard <- abs(latent) > 8 | law$mean > if (all(law$size == Inf)) 1e12 else 1e4
  hard[law$failure < 0.01] <- TRUE
  count <- rep(NaN, length(latent))
  for (lower in c(TRUE, FALSE)) {
    rows <- which(!hard & (latent < 0) == lower)
    smaller <- stats::pnorm(-abs(latent[rows]), log.p = TRUE)
    count[rows] <- call_count(take_counts(law, rows), "q", smaller, lower.tail = lower, log.p = TRUE)
  }
  replace(count, which(hard), bisect_counts(take_counts(law, which(hard)), latent[which(hard)]))
}

# The least count whose cut is at or above each latent value. It halves the number of digits first.
bisect_counts <- function(law, latent) {
  low <- rep(-1, length(latent))
  high <- if (is.null(law$trials)) (law$mean + 1) * (1 + 1 / law$size) * (latent^2 + 10) else law$trials
  high <- pmin(ceiling(high), .Machine$double.xmax)
  repeat {
    middle <- floor(ifelse(high > 4 * (low + 2), sqrt(low + 2) * sqrt(high), low / 2 + high / 2))
    rows <- which(low < middle & middle < high)
    if (length(rows) == 0L) break
    short <- (count_cut(take_counts(law, rows), middle[rows]) < latent[rows]) %in% TRUE
    low[rows[short]] <- middle[rows[short]]
    high[rows[!short]] <- middle[rows[!short]]
  }
  high
}
