#' Fit a regression with correlated errors to censored, binary, ordinal or count data
#'
#' Maximises the likelihood of a model in which the data are a normal vector seen through a box: in time, on a map, on
#' a lattice or in groups.
#'
#' The fit surveys a fast approximation of the likelihood, climbs from each of its peaks, and finishes on the true one,
#' which is the only one it reports. Where that takes Monte Carlo, it adds draws until each estimate's Monte Carlo
#' error is under a tenth of its standard error. It does not use R's random numbers.
#'
#' It warns when an estimate is on a boundary or is not identified, when it has not converged, when counts are more
#' spread than a binomial or Poisson margin allows, and when repeated rows make the likelihood unbounded. It refuses a
#' rank-deficient design, separated data, data that are all censored from one side, and intervals that one line passes
#' through.
#'
#' @section Families:
#' * `gaussian()`: the response is numeric, a [survival::Surv()] of type `"left"`, `"right"`, `"interval"` or
#'   `"interval2"`, or `cbind(lower, upper)`, in which equal ends are an observed value and an infinite or `NA` end is
#'   open.
#' * `binomial()`, with the link logit, probit, cloglog or cauchit, and `poisson()`, with log, sqrt or identity: the
#'   response is as in [glm()].
#' * `"negbin"`: counts with a log link and variance mean + `dispersion` * mean^2.
#' * `"ordinal"`: a factor with its levels in order, under the model of `MASS::polr(method = "probit")`.
#'
#' All but the first are the margins of a Gaussian copula. The coefficients then mean what they do without correlation,
#' and the covariance is a correlation. With `binomial("probit")` this is the spatial or multivariate probit.
#'
#' @param formula A two-sided formula, as in [glm()]. It may hold `offset()` terms. `cluster()`, `strata()`,
#'   `frailty()`, `pspline()`, `s()` and `|` are refused; `I(a | b)` is a covariate.
#' @param data A data frame, tibble or `sf` object. If it is left out, the variables are those that the formulas see.
#' @param covariance `NULL` for independent errors, or a [covariance model][tmvn_cov].
#' @param family A family, its function or its name: see below.
#' @param ... Must be empty.
#' @param start `NULL`, or a numeric vector that names some parameters as `coef(fit, "all")` does. Without names it
#'   holds the regression coefficients. The survey keeps to these values.
#' @param subset A logical or index vector, looked up in `data` first: the rows to use. Like a row with a missing value,
#'   one that is left out keeps its place in a series or on a lattice.
#' @param weights A vector of whole numbers, looked up in `data` first: the trials behind the proportions of
#'   `binomial()`.
#' @param offset A numeric vector, looked up in `data` first, to add to the linear predictor.
#' @param na.action A function or its name, as in [glm()]: what to do about rows with a missing value.
#' @param contrasts `NULL` or a list, as in [glm()].
#' @param method A string, as in [tmvn_loglik()].
#' @param control A list of settings from [tmvn_control()]. `tol` applies to the reported likelihood, and `draws`
#'   replaces the fit's own choice. The fit keeps them for its methods, except for a `cluster`.
#' @return A list of class `tmvn_fit`, which is plain data that [saveRDS()] keeps. It has the usual
#'   [methods][tmvn_fit_methods], and [predict()][predict.tmvn_fit], [simulate()][simulate.tmvn_fit],
#'   [residuals()][residuals.tmvn_fit] and [confint()][confint.tmvn_fit]. Among its fields are:
#' * `converged`: `TRUE` or `FALSE`.
#' * `parameters`: a data frame with a row for each parameter: its `estimate`, its standard error `se`, the standard
#'   deviation `mc_error` that Monte Carlo adds, and its `status`, which is `"estimated"`, `"fixed"`, `"boundary"` or
#'   `"not identified"`.
#' * `rivals`: `NULL`, or a matrix with a row for each other peak within 2 of the top: how far `below` it is in log
#'   likelihood, and its covariance parameters. [summary()][tmvn_fit_methods] shows them.
#' * `evaluations`: how many approximate and true likelihoods the fit took.
#' * `format`: the version of this layout.
#' @seealso [tmvn_impute()] for the censored and missing responses.
#' @examples
#' # Lake Huron, as a gauge that reads nothing below 578 feet would have seen it.
#' huron <- data.frame(year = 1875:1972, level = c(LakeHuron))
#' huron$lower <- ifelse(huron$level < 578, -Inf, huron$level)
#' huron$upper <- pmax(huron$level, 578)
#' fit <- tmvn_fit(cbind(lower, upper) ~ I(year - 1920), huron, cov_arma(1, time = ~year))
#' summary(fit)
#' predict(fit, data.frame(year = 1973:1975), interval = "prediction")
#'
#' # Great discoveries a year: counts with serial correlation.
#' tmvn_fit(count ~ 1, data.frame(count = c(discoveries)), cov_arma(1), "negbin")
#' @export
tmvn_fit <- function(formula, data, covariance = NULL, family = gaussian(), ..., start = NULL, subset = NULL,
                     weights = NULL, offset = NULL,
                     na.action = getOption("na.action", "na.omit"), # nolint: object_name_linter.
                     contrasts = NULL, method = "auto", control = tmvn_control()) {
  if (...length()) refuse_dots(...names())
  if (missing(formula)) refuse_absent("formula")
  if (!inherits(formula, "formula")) abort("`formula` must be a formula such as y ~ x, not ", describe(formula), ".")
  if (length(formula) != 3L) abort("`formula` has no response. Put it before the tilde, as in y ~ x.")
  if (missing(data)) data <- NULL
  if (!is.null(data) && !is.data.frame(data)) {
    abort("`data` must be a data frame, not ", describe(data), ". Convert it with as.data.frame().")
  }
  if (!is.null(start)) start <- as_finite(start, "start")
  method <- check_choice(method, "method", method_names)
  as_settings(control)
  extras <- list(subset = substitute(subset), weights = substitute(weights), offset = substitute(offset))
  model <- new_model(formula, data, as_cov(covariance), as_family(family), extras, na.action, contrasts)
  fields <- c(
    list(call = match.call(), terms = model$columns$terms, data = data, na.action = model$na.action),
    estimate(model, method, control, start),
    format = current_format
  )
  fit <- `class<-`(fields, "tmvn_fit")
  fit$doubts <- data_doubts(fit)
  for (note in fit_notes(fit)) warn(note)
  fit
}

#' @importFrom stats gaussian
NULL

check_fit <- function(fit, arg = "object") {
  if (!inherits(fit, "tmvn_fit")) abort("`", arg, "` must come from tmvn_fit(), not be ", describe(fit), ".")
  check_format(fit$format, arg)
}
