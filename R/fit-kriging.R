# The numbers behind predict(): a matrix with the column `fit`, then any of `lwr`, `upr` and `se.fit`.
#
# `wants` holds `se`, the interval's `z`, the `threshold`, `known`, and each row's `noise` to leave out, or NULL.

predict_rows <- function(fit, target, type, wants) {
  moments <- moments_given_data(fit, target$design$sites, wants$noise)
  given_data <- function() new_law(fit, target$eta, target$trials, moments())
  if (type == "exceedance") {
    return(cbind(fit = predict_exceedance(given_data(), wants)))
  }
  if (type == "response" && !is.null(fit$model$family$levels)) {
    return(class_chances(given_data()))
  }
  twins <- if (type == "link" || wants_spread(wants)) twin_rows(fit, target$design$sites, wants$noise) else NA
  columns <- predict_with_spread(fit, target, moments_given_others(fit, moments, twins), type, wants)
  if (type == "response" && !all(is.na(twins))) columns[, "fit"] <- law_mean_count(given_data())
  columns
}

wants_spread <- function(wants) {
  wants$se || !is.null(wants$z)
}

predict_with_spread <- function(fit, target, moments, type, wants) {
  law <- widened <- new_law(fit, target$eta, target$trials, moments())
  if (!wants$known && wants_spread(wants)) {
    widened$var <- law$var + coefficient_variance(fit, target, moments, latent_gain(law))
  }
  predict_on_scale(law, widened, type, wants)
}

# A function that gives the latent moments of a new observation at each site. It takes the options of latent_moments().
moments_given_data <- function(fit, sites, noise) {
  # Under the user's matrix a row is the very one that was observed. A new one is its level, with new noise.
  renewed <- fit$model$cov$kind == "custom" && !is.null(noise)
  if (renewed) sites <- level_sites(sites, noise)
  # Rows at one site share a latent law, whatever their covariates.
  keys <- site_keys(sites)
  first <- which(!duplicated(keys))
  problem <- latent_problem(fit, take_sites(sites, first))
  function(...) {
    moments <- lapply(latent_moments(fit, problem, ...), `[`, match(keys, keys[first]))
    if (renewed) `$<-`(moments, "var", moments$var + noise) else moments
  }
}

# For each site, the discrete row in use that has the very same latent value and so settles its response, or NA.
twin_rows <- function(fit, sites, noise) {
  cov <- fit$model$cov
  if (cov$kind != "custom") noise <- cov_methods(cov)$noise(cov, fit$values$cov)
  if (!fit$model$family$discrete || any(noise > 0)) {
    return(NA)
  }
  used <- seq_len(nrow(fit$model$response))
  keys <- site_keys(join_sites(fit$model$design$sites, sites))
  match(keys[-used], keys[used])
}

# The function `moments` again, but a site that has a twin is given the other rows alone.
moments_given_others <- function(fit, moments, twins) {
  rows <- unique(twins[!is.na(twins)])
  if (length(rows) == 0L) {
    return(moments)
  }
  model <- fit$model
  problem <- list(layout = model$layout, rows = rows, sites = take_sites(model$design$sites, rows), held_out = TRUE)
  function(...) {
    held <- lapply(latent_moments(fit, problem, ...), `[`, match(twins, rows))
    if (anyNA(twins)) Map(function(held, given) ifelse(is.na(twins), given, held), held, moments(...)) else held
  }
}

# `widened` is the law with the coefficients' uncertainty, which is for standard errors and intervals alone.
predict_on_scale <- function(law, widened, type, wants) {
  if (!law$family$discrete || law$family$additive && type == "link") {
    predict_latent(widened, wants)
  } else if (type == "link") {
    on_link_scale(predict_counts(law, widened, wants), law)
  } else {
    predict_counts(law, widened, wants)
  }
}

predict_exceedance <- function(law, wants) {
  if (is.null(wants$noise)) {
    law_exceedance(law, threshold_total(law, wants$threshold))
  } else if (is_counted(law$family)) {
    level_exceedance(law, wants$noise, wants$threshold)
  } else {
    law_exceedance(without_noise(law, wants$noise), wants$threshold)
  }
}

predict_latent <- function(law, wants) {
  sd <- sqrt(without_noise(law, wants$noise)$var)
  end <- function(z) law$eta + pmax(pmin(law$mean + z * sd, law$upper), law$lower)
  interval <- if (!is.null(wants$z)) cbind(lwr = end(-wants$z), upr = end(wants$z))
  cbind(fit = law$eta + law$mean, interval, se.fit = if (wants$se) sd)
}

predict_counts <- function(law, widened, wants) {
  noisy <- is.null(wants$noise)
  interval <- if (!is.null(wants$z)) {
    z <- c(-1, 1) * wants$z
    ends <- if (noisy) sapply(z, law_response, law = widened) / law$trials else law_levels(widened, wants$noise, z)
    matrix(ends, ncol = 2L, dimnames = list(NULL, c("lwr", "upr")))
  }
  se <- if (wants$se) if (noisy) count_sd(widened) else level_sd(widened, wants$noise)
  cbind(fit = as.vector(law_mean_count(law)), interval, se.fit = as.vector(se))
}

on_link_scale <- function(columns, law) {
  link <- stats::make.link(law$family$link)
  means <- colnames(columns) != "se.fit"
  columns[, means] <- link_of_mean(law$family, columns[, means])
  if (law$family$name == "binomial") {
    # A share near 1 has lost its digits. Failures are then so rare that the chance of the first is their mean.
    failures <- stats::pnorm((law_cut(law, law$trials - 1) - law$mean) / pmax(sqrt(law$var), 1e-300)) / law$trials
    sure <- failures * law$trials < 1e-8
    columns[sure, "fit"] <- link_of_mean(law$family, failures[sure], success = FALSE)
  }
  # A mean that underflows is so extreme that the other rows hardly move its link.
  columns[, "fit"] <- ifelse(is.finite(columns[, "fit"]), columns[, "fit"], law$eta)
  columns[, !means] <- columns[, !means] / pmax(link$mu.eta(columns[, "fit"]), .Machine$double.eps)
  columns
}

# The variance that the estimated coefficients add to the latent value, by the delta method. Each of their independent
# directions moves the linear predictor, and moves the kriged error the other way.
coefficient_variance <- function(fit, target, moments, gain) {
  vcov <- stats::vcov(fit)
  if (length(vcov) == 0L || anyNA(vcov)) {
    return(0)
  }
  step <- 0.01
  directions <- t(chol(vcov))
  x <- linear_predictor(fit$model$cov, target$design, fit$values)$x
  kriged <- function(change) {
    moments(`$<-`(fit$values, "beta", fit$values$beta + change), approximate = TRUE)$mean
  }
  centre <- kriged(0)
  total <- 0
  for (j in seq_len(ncol(directions))) {
    total <- total + (gain * as.vector(x %*% directions[, j]) + (kriged(step * directions[, j]) - centre) / step)^2
  }
  total
}

# The change in the latent mean that moves the mean count as far as a unit of the linear predictor does.
latent_gain <- function(law) {
  if (law$family$additive) {
    return(1)
  }
  law[c("mean", "var", "lower", "upper")] <- lapply(list(0, 1, -Inf, Inf), rep, length(law$eta))
  shifted <- link_of_mean(law$family, law_mean_count(law, outer(law$mean, c(-0.01, 0.01), `+`)))
  gain <- 0.02 / (shifted[, 2L] - shifted[, 1L])
  if (law$family$name == "poisson") {
    # Rounding hides so small a shift of a huge count, whose standard deviation is the root of its mean.
    mean <- count_mean(law$family, law$eta)
    gain <- ifelse(mean > 1e15, stats::make.link(law$family$link)$mu.eta(law$eta) / sqrt(mean), gain)
  }
  replace(gain, !is.finite(gain), 0)
}
