# A binomial or Poisson margin has no spread of its own to estimate, and a copula adds none. Under the model each normal
# score has variance 1, so their mean square tells whether the counts have more.

overdispersion_note <- function(fit) {
  model <- fit$model
  # One trial cannot be overdispersed.
  rows <- switch(model$family$name, poisson = TRUE, binomial = model$response$trials > 1, FALSE)
  rows <- rep_len(rows, nrow(model$response))
  if (!any(rows)) {
    return(NULL)
  }
  law <- marginal_law(fit)
  box <- response_box(law$family, model$response, law$eta, law$margin)
  spread <- mean(interval_mean_square(box$lower[rows], box$upper[rows]))
  # Many rows can detect an excess that is too small to matter.
  if (!isTRUE(spread > 1.2)) {
    return(NULL)
  }
  df <- effective_rows(fit, rows)
  if (stats::pchisq(df * spread, df, lower.tail = FALSE) < 0.002) describe_overdispersion(model$family, spread)
}

describe_overdispersion <- function(family, spread) {
  paste0(
    "The counts are overdispersed: their quantile residuals have a standard deviation of ",
    show_number(sqrt(spread), 2L), ", where ", family$name, "() allows 1 whatever the `covariance`. ",
    "The standard errors are too small. ",
    if (family$name == "poisson") {
      "Use `family = \"negbin\"`."
    } else {
      "Give one row for each trial, with its unit as a group in cov_exchangeable() or as a repeated site on a map."
    }
  )
}

# The degrees of freedom of a mean square of n correlated scores: n^2 over the sum of their squared correlations.
effective_rows <- function(fit, rows) {
  scale <- rep_len(latent_scale(fit$model$cov, fit$model$design$sites, fit$values), length(rows))
  squares <- vapply(fit$model$layout, squared_correlations, 0, fit = fit, weights = rows / scale^2)
  sum(rows)^2 / max(sum(squares), sum(rows))
}

# That sum is the mean square of the inner product of two independent draws, so it needs no dense matrix. The draws
# have a seed of their own. A warning that they are approximate does not matter to so rough a use.
squared_correlations <- function(block, fit, weights) {
  count <- max(min(64, 1e7 %/% max(block$size, length(block$rows))), 3)
  matrix <- block_matrix(fit$model$cov, block, fit$values)
  control <- tmvn_control(seed = 1, threads = fit$control$threads, progress = FALSE)
  draws <- suppressWarnings(tmvn_sample(count, sigma = matrix$sigma, precision = matrix$precision, control = control))
  draws <- t(draws)[(block$cells - 1) %% block$size + 1, , drop = FALSE]
  products <- draws[, -1L, drop = FALSE] * draws[, -count, drop = FALSE] * weights[block$rows]
  sum(rowsum(products, (block$cells - 1) %/% block$size)^2) / (count - 1)
}
