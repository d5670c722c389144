# What a latent law implies for a response.
#
# A law has an entry for each row: the linear predictor `eta`, the `trials`, and the `mean` and `var` of the latent
# value, which is taken to be normal and kept within `lower` and `upper`. It also holds the `family` and its `margin`.

new_law <- function(fit, eta, trials, moments) {
  rows <- lapply(c(list(eta = eta, trials = trials), moments), rep_len, length(eta))
  c(list(family = fit$model$family, margin = fit$values$margin), rows)
}

# The rows in use, given their covariates alone.
marginal_law <- function(fit) {
  model <- fit$model
  cov <- model$cov
  var <- if (isTRUE(cov$rescaled)) 1 else cov_methods(cov)$variances(cov, model$design$sites, fit$values$cov)
  eta <- linear_predictor(cov, model$design, fit$values)$eta
  new_law(fit, eta, model$response$trials, list(mean = 0, var = var, lower = -Inf, upper = Inf))
}

law_cut <- function(law, at, rows = TRUE) {
  family_methods(law$family)$cut(law$family, at, law$eta[rows], law$margin, law$trials[rows])
}

# A threshold for each trial as one for all of them, which rounding has not left just under a whole number.
threshold_total <- function(law, threshold) {
  threshold * law$trials + if (law$family$discrete) 1e-9 else 0
}

# The response at `z` standard deviations from the latent mean.
law_response <- function(law, z, mean = law$mean) {
  inside <- if (law$family$discrete) 1e-9 else 0
  latent <- pmax(pmin(mean + z * sqrt(law$var), law$upper - inside), law$lower + inside)
  family_methods(law$family)$respond(law$family, latent, law$eta, law$margin, law$trials)
}

# The chance that the response exceeds `at`. `mean` may be a matrix with a column for each of several latent means.
law_exceedance <- function(law, at, mean = law$mean, rows = TRUE) {
  cut <- law_cut(law, at, rows)
  chance <- stats::pnorm((mean - cut) / pmax(sqrt(law$var[rows]), 1e-300))
  pmax(chance, cut <= law$lower[rows]) * (cut < law$upper[rows])
}

class_chances <- function(law) {
  levels <- law$family$levels
  above <- matrix(unlist(lapply(seq_along(levels) - 2, law_exceedance, law = law)), ncol = length(levels))
  `colnames<-`(above - cbind(above[, -1L, drop = FALSE], 0), levels)
}

# The mean of a count for each trial, with a column for each of `mean`.
law_mean_count <- function(law, mean = law$mean) {
  sums <- count_sums(law, as.matrix(mean))
  (sums$least + sums$span * sums$first) / law$trials
}

count_sd <- function(law) {
  sums <- count_sums(law, as.matrix(law$mean))
  sd <- sums$span * sqrt(pmax(sums$second - sums$first^2, 0)) / law$trials
  # Rounding hides the spread of so large a Poisson count, which is normal.
  ifelse(sums$span < 1e-10 * sums$least & law$family$name != "binomial", sqrt(sums$least * law$var), sd)
}

# The `first` and `second` moments of a count's excess over the `least` that it can be, in units of its `span`. Each is
# a sum over k of the chance of more than k. Where a count is both large and uncertain the terms change slowly, and one
# stands for several.
count_sums <- function(law, mean) {
  count_at <- function(z, column) law_response(law, z, mean[, column])
  spread <- count_at(1, (ncol(mean) + 1L) %/% 2L) - count_at(-1, (ncol(mean) + 1L) %/% 2L)
  k <- least <- count_at(-6, 1L)
  # A rare count owes its whole mean to a first term that lies beyond six standard deviations.
  last <- pmax(count_at(6, ncol(mean)), 1)
  span <- pmax(last - least, 1)
  # These keep the terms to a few thousand, however many digits the count may have.
  growth <- pmax(log((last + 1) / (least + 1)) / 30, 1)
  longest <- pmax(spread, span / 64)
  # A negative binomial's chances change over a fixed share of the count.
  share <- sqrt(sum(law$margin) * pmin(law$var, 1))
  first <- second <- matrix(0, nrow(mean), ncol(mean))
  rows <- which(k < last)
  while (length(rows) > 0L) {
    from <- k[rows]
    smooth <- pmax(longest[rows], share[rows] * from)
    half <- floor(pmin(growth[rows] * from, smooth, pmax(last[rows] - from, span[rows] / 4096)) / 64)
    # Above 2^53, adding 1 changes nothing.
    half <- pmax(half, floor(from * 2^-52))
    k[rows] <- from + 2 * half + 1
    terms <- (k[rows] - from) / span[rows] * law_exceedance(law, from + half, mean[rows, , drop = FALSE], rows)
    first[rows, ] <- first[rows, ] + terms
    second[rows, ] <- second[rows, ] + terms * ((k[rows] - least[rows]) + (from - least[rows])) / span[rows]
    rows <- rows[k[rows] < last[rows]]
  }
  list(least = least, span = span, first = first, second = second)
}

# A law without the noise is that of the underlying level.
without_noise <- function(law, noise) {
  if (is.null(noise)) law else `$<-`(law, "var", pmax(law$var - noise, 0))
}

# The mean count if the underlying level were known to lie `z` standard deviations from its mean: a column for each z.
law_levels <- function(law, noise, z) {
  law_mean_count(`$<-`(law, "var", pmin(law$var, noise)), law$mean + outer(sqrt(without_noise(law, noise)$var), z))
}

# A grid for the trapezoid rule, which is all but exact for a smooth function under a normal density.
level_nodes <- seq(-5, 5, by = 0.25)

level_sd <- function(law, noise) {
  levels <- law_levels(law, noise, level_nodes)
  weights <- stats::dnorm(level_nodes) / sum(stats::dnorm(level_nodes))
  # In units of the largest, so that no square overflows.
  unit <- pmax(levels[, ncol(levels)], 1)
  unit * sqrt(as.vector(((levels - as.vector(levels %*% weights)) / unit)^2 %*% weights))
}

# The underlying level at which the mean count is `threshold`, by bisection: the mean rises with the level.
level_for_mean <- function(law, noise, threshold) {
  law[c("var", "lower", "upper")] <- lapply(list(noise, -Inf, Inf), rep_len, length(law$eta))
  level <- numeric(length(law$eta))
  for (step in 4 / 2^(0:16)) level <- level + ifelse(as.vector(law_mean_count(law, level)) > threshold, -step, step)
  level
}

level_exceedance <- function(law, noise, threshold) {
  sd <- pmax(sqrt(without_noise(law, noise)$var), 1e-300)
  stats::pnorm((law$mean - level_for_mean(law, noise, threshold)) / sd)
}
