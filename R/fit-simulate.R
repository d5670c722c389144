#' Simulate from a fit
#'
#' Draws responses from the fitted model, or from their law given the data. The parameters are at their estimates, and
#' normal responses are drawn without censoring. [tmvn_sample()] says when conditional draws are exact.
#'
#' @inheritParams predict.tmvn_fit
#' @param nsim A positive whole number: how many draws.
#' @param seed `NULL`, or a number for [set.seed()]. R's random stream is then put back afterwards.
#' @param conditional `TRUE` or `FALSE`: whether to condition on the data. Without `newdata`, observed responses then
#'   keep their values and censored ones are imputed.
#' @param newdata `NULL` for the rows in use, or a data frame or `sf` object of rows to draw jointly.
#' @param nugget `TRUE` for new observations, or `FALSE` for their means given the correlated part of the errors.
#' @return A data frame with a row for each row and a column for each draw, `sim_1` to `sim_<nsim>`, and the attribute
#'   `seed` of [simulate()]. A binomial response is the number of successes. With `nugget = FALSE` it is a proportion,
#'   and an ordinal response is the class of the underlying level. For `sf` rows it is an `sf` object. Rows that
#'   the fit left out under [na.exclude()] get `NA`.
#' @examples
#' huron <- data.frame(year = 1875:1972, level = c(LakeHuron))
#' fit <- tmvn_fit(level ~ 1, huron, cov_arma(2, time = ~year))
#' futures <- simulate(fit, 20, seed = 1, conditional = TRUE, newdata = data.frame(year = 1973:2000))
#' matplot(1973:2000, futures, type = "l", lty = 1, col = "grey50")
#' @importFrom stats simulate
#' @export
simulate.tmvn_fit <- function(object, nsim = 1, seed = NULL, ..., conditional = FALSE, newdata = NULL, nugget = TRUE,
                              trials = NULL) {
  if (...length()) refuse_dots(...names())
  check_fit(object)
  nsim <- check_whole(nsim, "nsim", 1, max_numbers)
  conditional <- check_flag(conditional, "conditional")
  target <- prediction_target(object, newdata, trials)
  noise <- noise_left_out(object, nugget, target$design$sites)
  if (length(target$eta) == 0L) abort("No row of `newdata` has all its covariates and a site.")
  drawn <- with_seed(seed, simulate_rows(object, target, nsim, conditional, noise))
  table <- as.data.frame(all_rows(drawn$value, target))
  names(table) <- paste0("sim_", seq_len(nsim))
  levels <- object$model$family$levels
  if (!is.null(levels)) table[] <- lapply(table, function(class) ordered(levels[class + 1], levels))
  structure(with_geometry(table, target$geometry), seed = drawn$seed)
}

simulate_rows <- function(fit, target, nsim, conditional, noise) {
  sites <- level_sites(target$design$sites, noise)
  problem <- if (!conditional) {
    list(layout = layout_with_levels(fit$model$cov, sites), rows = seq_along(target$eta))
  } else {
    latent_problem(fit, if (!target$own || !all(sites$noisy)) sites)
  }
  # A group is drawn whole: with the data that it is given, and the gaps in a series.
  longest <- max(length(target$names), vapply(problem$layout, `[[`, 0, "size"))
  check_size(nsim * longest, "The draws", "Lower `nsim`, and draw in batches.")
  latent <- latent_draws(fit, problem, nsim, conditional) / latent_scale(fit$model$cov, sites, fit$values)
  # One long law, with a row for each row of each draw.
  moments <- list(mean = as.vector(latent), var = if (is.null(noise)) 0 else noise, lower = -Inf, upper = Inf)
  law <- new_law(fit, rep(target$eta, nsim), target$trials, moments)
  level <- !is.null(noise) && is_counted(law$family)
  matrix(if (level) law_mean_count(law) else law_response(law, 0), ncol = nsim)
}

# The convention of stats::simulate(): list(value, seed), and a given seed leaves the stream as it was.
with_seed <- function(seed, call) {
  if (!exists(".Random.seed", globalenv(), inherits = FALSE)) stats::runif(1L)
  state <- get(".Random.seed", globalenv())
  if (is.null(seed)) {
    return(list(value = call, seed = state))
  }
  if (!is_number(seed)) abort("`seed` must be NULL or a number, not ", describe(seed), ".")
  on.exit(assign(".Random.seed", state, globalenv()))
  set.seed(seed)
  list(value = call, seed = structure(seed, kind = as.list(RNGkind())))
}
