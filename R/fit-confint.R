#' Confidence intervals for a fit
#'
#' A Wald interval is symmetric on a scale where the likelihood is nearly quadratic: the inverse cube root of a
#' `variance`, the logarithm of another positive parameter, and the logit of a correlation. Profile intervals hold the
#' values that a likelihood ratio test would not reject. They cost a few refits for each end, suit a small sample
#' better, and exist for an estimate on a boundary.
#'
#' @param object A result of [tmvn_fit()].
#' @param parm The names of parameters, their positions in `coef(object, "all")`, or one of the strings that `which` of
#'   [coef()][tmvn_fit_methods] takes.
#' @param level A number between 0 and 1.
#' @param method A string: `"wald"` or `"profile"`.
#' @param ... Must be empty.
#' @return A numeric matrix with a row for each parameter and a column for each end. An end that the data do not bound
#'   is the parameter's own limit, such as 0 or `Inf`.
#' @examples
#' fit <- tmvn_fit(level ~ 1, data.frame(level = c(LakeHuron)), cov_arma(1))
#' confint(fit, "all")
#' confint(fit, "ar1", method = "profile")
#' @export
confint.tmvn_fit <- function(object, parm = "regression", level = 0.95, method = "wald", ...) {
  if (...length()) refuse_dots(...names())
  rows <- chosen_parameters(object, parm)
  intervals <- wald_intervals(object$parameters, check_level(level, "level"))[rows, , drop = FALSE]
  if (check_choice(tolower(method), "method", c("wald", "profile")) == "profile") {
    intervals[] <- profile_intervals(object, rows, level)
  }
  intervals
}

chosen_parameters <- function(fit, parm) {
  check_fit(fit)
  names <- row.names(fit$parameters)
  if (length(parm) == 1L && !parm %in% names && parm %in% c(names(part_titles), "all")) {
    return(which(parameters_in(fit, parm)))
  }
  rows <- match(parm, if (is.numeric(parm)) seq_along(names) else names)
  if (anyNA(rows)) {
    abort("`parm` has ", describe(parm[is.na(rows)][1L]), ", but the parameters are ", toString(names), ".")
  }
  rows
}

# A normal log likelihood has no third derivative at its top in the inverse cube root of the variance. In the logarithm
# it is skewed, and the intervals lie too low.
wald_intervals <- function(table, level) {
  tails <- (1 + c(-level, level)) / 2
  above <- table$estimate - table$lowest
  below <- table$highest - table$estimate
  is_variance <- table$name == "variance"
  end <- function(tail) {
    reach <- stats::qnorm(tail) * table$se
    logit <- table$lowest + (above + below) * stats::plogis(log(above / below) + reach * (1 / above + 1 / below))
    ratio <- ifelse(is_variance, pmax(1 - reach / (3 * above), 0)^-3, exp(reach / above))
    bounded <- ifelse(is.finite(below), logit, table$lowest + above * ratio)
    ifelse(is.finite(above) & reach != 0, bounded, table$estimate + reach)
  }
  labels <- paste(format(100 * tails, trim = TRUE, scientific = FALSE, digits = 3L), "%")
  matrix(c(end(tails[1L]), end(tails[2L])), ncol = 2L, dimnames = list(row.names(table), labels))
}
