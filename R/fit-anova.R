#' Likelihood ratio tests between fits
#'
#' Given several fits to the same responses, tests each against the one before. Given one, adds its terms in order, and
#' refits the covariance each time.
#'
#' The tests assume that the smaller model lies inside the larger one. Where it lies on its boundary, as one without a
#' nugget does, the p-value is too large, typically by a factor of two. It warns if the larger model has the
#' lower likelihood, by more than the errors of the two.
#'
#' @param object,... Results of [tmvn_fit()].
#' @param test Ignored: the test is always that of the likelihood ratio.
#' @return A data frame of class `anova`, with a row for each model: its number of parameters, AIC and log likelihood,
#'   the `error` of that, and the test.
#' @examples
#' huron <- data.frame(year = 1875:1972, level = c(LakeHuron))
#' fit <- tmvn_fit(level ~ year, huron, cov_arma(1))
#' anova(fit)
#' anova(fit, update(fit, covariance = cov_arma(2)))
#' @export
anova.tmvn_fit <- function(object, ..., test = NULL) {
  fits <- list(object, ...)
  for (fit in fits) check_fit(fit, "...")
  if (length(fits) == 1L) {
    return(sequential_tests(object))
  }
  answers <- lapply(fits, function(fit) c(unname(as.list(fit$model$response)), fit$model$family$discrete))
  if (!all(vapply(answers, identical, NA, answers[[1L]]))) {
    abort("The fits are not to the same responses, so their likelihoods cannot be compared. Fit each to the same rows.")
  }
  title <- function(fit) paste(fit_heading(fit)[c("formula", "family", "covariance")], collapse = "; ")
  likelihood_ratio_table(fits, seq_along(fits), paste0("Model ", seq_along(fits), ": ", vapply(fits, title, "")))
}

sequential_tests <- function(fit) {
  labels <- attr(fit$terms, "term.labels")
  smaller <- lapply(seq_along(labels) - 1L, function(last) {
    model <- fit$model
    model$design$x <- model$design$x[, model$columns$assign <= last, drop = FALSE]
    refit <- estimate(model, fit$method, fit$control)
    if (!refit$converged) warn("The fit without `", labels[last + 1L], "` has not converged, so its test may be wrong.")
    refit
  })
  likelihood_ratio_table(c(smaller, list(fit)), c("NULL", labels), "Terms added in order, first to last")
}

likelihood_ratio_table <- function(fits, names, heading) {
  loglik <- vapply(fits, function(fit) c(fit$loglik), 0)
  size <- vapply(fits, `[[`, 0L, "df")
  df <- c(NA, diff(size))
  error <- vapply(fits, function(fit) attr(fit$loglik, "error"), 0)
  gain <- sign(df) * c(NA, diff(loglik))
  # A climb stops within a thousandth of its top.
  for (row in which(-gain > error + c(NA, error[-length(error)]) + 1e-3)) {
    warn_larger_is_lower(names[if (df[row] > 0) row - 0:1 else row - 1:0], -gain[row])
  }
  statistic <- ifelse(df == 0, NA, pmax(2 * gain, 0))
  table <- data.frame(
    npar = size, AIC = 2 * size - 2 * loglik, logLik = loglik,
    error = round(error, 4L), Chisq = statistic, Df = abs(df),
    `Pr(>Chisq)` = stats::pchisq(statistic, abs(df), lower.tail = FALSE), row.names = names, check.names = FALSE
  )
  structure(table, heading = c("Likelihood ratio tests\n", heading), class = c("anova", "data.frame"))
}

warn_larger_is_lower <- function(names, by) {
  warn(
    "Model `", names[1L], "` is larger than model `", names[2L], "`, but its log likelihood is lower by ",
    show_number(by, 3L), ", so the test means nothing. Either the models are not nested, or the larger missed its ",
    "maximum: refit it with the smaller's estimates as `start`."
  )
}
