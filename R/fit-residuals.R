#' Residuals of a fit, and their plots
#'
#' A censored or discrete response gives only an interval for its normal score, so its residual is drawn within that
#' interval from R's random stream (Dunn and Smyth, 1996). Look at more than one draw before trusting a pattern.
#'
#' @param object,x A result of [tmvn_fit()].
#' @param type A string.
#' * `"quantile"`: randomised quantile residuals. Under the model each is standard normal, and they are correlated as
#'   the errors are.
#' * `"whitened"`: one draw of the latent errors given the data, with their correlation taken out. Under the model they
#'   are independent and standard normal. A map of over 1,000 sites is whitened in tiles, between which a little
#'   correlation remains.
#' * `"response"`: the response less [fitted()], which is `NA` if it is censored. An ordinal model has none.
#' @param which Whole numbers from 1 to 3, which choose the panels: quantile residuals against the linear predictor, a
#'   normal quantile plot of the whitened residuals, and the correlation of both kinds against the distance between
#'   sites, times or rows. Crosses are censored rows.
#' @param ... For `plot()`, graphical parameters. Otherwise not used.
#' @return `residuals()` gives a named numeric vector, and `plot()` gives `x`, invisibly.
#' @references P. K. Dunn and G. K. Smyth (1996). Randomized quantile residuals. *Journal of Computational and
#'   Graphical Statistics* 5, 236-244.
#' @examples
#' fit <- tmvn_fit(count ~ 1, data.frame(count = c(discoveries)), cov_arma(1), "negbin")
#' set.seed(1)
#' Box.test(residuals(fit, "whitened"), lag = 10)
#' plot(fit)
#' @export
residuals.tmvn_fit <- function(object, type = "quantile", ...) {
  check_fit(object)
  residuals <- switch(check_choice(type, "type", c("quantile", "whitened", "response")),
    quantile = quantile_residuals(object),
    whitened = whitened_residuals(object),
    response = response_residuals(object)
  )
  stats::naresid(object$na.action, name_rows(residuals, object$model$design$names))
}

quantile_residuals <- function(fit) {
  law <- marginal_law(fit)
  box <- lapply(response_box(law$family, fit$model$response, law$eta, law$margin), `/`, sqrt(law$var))
  open <- box$lower < box$upper
  replace(box$lower, open, interval_quantile(box$lower[open], box$upper[open], stats::runif(sum(open))))
}

whitened_residuals <- function(fit) {
  cov <- fit$model$cov
  whiten <- function(latent, shape, at) cov_methods(cov)$whiten(cov, shape, fit$values$cov, latent[, 1L], at)
  latent_draws(fit, latent_problem(fit), 1L, conditional = TRUE, whiten)[, 1L]
}

response_residuals <- function(fit) {
  if (!is.null(fit$model$family$levels)) {
    abort("An ordinal response has no residual of `type` \"response\". Use \"quantile\".")
  }
  fit$model$response$value / fit$model$response$trials - marginal_mean(fit)
}
