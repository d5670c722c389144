#' Predict from a fit
#'
#' Predicts a new observation, or the level that underlies it, given all the data, censored values included. On a map
#' this is kriging, and in a series it is forecasting and interpolation.
#'
#' The latent value's mean and variance are those under the true law. Intervals, exceedances and the means of discrete
#' responses treat it as normal, which it is not quite beside censored or discrete data:
#' [simulate()][simulate.tmvn_fit] has no such approximation. The covariance's parameters are taken as known.
#'
#' A row in a new group, or far from all the data, gets its marginal law. In a series without a `time`, new rows follow
#' the last. Under [cov_sar()] and [cov_custom()], `newdata` must have all the rows of the data, in order. A negative
#' exchangeable correlation can hold among only so many rows, and new rows beyond that number are taken as a new group.
#'
#' Without a nugget, a binary, ordinal or count response settles its own row. At such a row the `"response"` is the one
#' observed, and so is what `"exceedance"` describes. The `"link"`, `se.fit` and the intervals are those given the other
#' rows. When over 101 such rows of one series or map are asked for, every 101st is left out together.
#'
#' @param object A result of [tmvn_fit()].
#' @param newdata A data frame or `sf` object. It must have every variable that differs between rows, in the mean, the
#'   offset and the covariance's formula. Classes and units are converted to those of the fit, or refused. The default
#'   is the rows in use. For the responses of those very rows, see [tmvn_impute()].
#' @param type A string.
#' * `"response"`: the mean, as a proportion for `binomial()`. For an ordinal model, the classes' probabilities.
#' * `"link"`: for a normal response, a binary probit and an ordinal model, the linear predictor plus the latent error.
#'   For the others, the link of the mean. An interval that ends at a count of zero, or at all the trials, has an
#'   infinite end.
#' * `"exceedance"`: the probability of a response above `threshold`.
#' * `"excursion"`: the rows that are all above `threshold` at once with probability `level`, as a result of
#'   [tmvn_excursion()]. It is under the true law, with all parameters taken as known.
#' @param se.fit `TRUE` or `FALSE`: whether to give the standard deviation of what is predicted.
#' @param interval A string: `"none"`, `"prediction"`, or `"confidence"`, which is the same with `nugget = FALSE`.
#' @param level A number between 0 and 1: the interval's, or the excursion set's.
#' @param threshold A number, or one for each row, on the scale of the `"response"`. For an ordinal model, a level.
#' @param nugget `TRUE` to predict a new observation, or `FALSE` for its mean given the correlated part of the errors.
#'   That leaves out the nugget of a map, the variance within an exchangeable group, or all of an independent error.
#'   Under [cov_custom()] it needs `sigma` as a [spec][tmvn_spec], whose nuggets it leaves out.
#' @param known `TRUE` or `FALSE`: whether to take the regression coefficients as known too. Otherwise their uncertainty
#'   is part of `se.fit` and the intervals, as in universal kriging, at the cost of a cheap prediction for each.
#' @param trials A whole number, or one for each row: the trials of a new binomial observation. The default is each
#'   row's own, or with `newdata` the data's median.
#' @param ... Must be empty.
#' @return A numeric vector, or with an interval a matrix with the columns `fit`, `lwr` and `upr`. With `se.fit`, a list
#'   of that as `fit`, and `se.fit`. If the rows are `sf`, an `sf` object with all those as columns. A row with a
#'   missing value gets `NA`, as do those that the fit left out under [na.exclude()].
#' @examples
#' huron <- data.frame(year = 1875:1972, level = c(LakeHuron))
#' fit <- tmvn_fit(level ~ 1, huron, cov_arma(2, time = ~year))
#' future <- data.frame(year = 1973:1977)
#' predict(fit, future, interval = "prediction")
#' predict(fit, future, type = "exceedance", threshold = 580)
#' @export
predict.tmvn_fit <- function(object, newdata = NULL, type = "link",
                             se.fit = FALSE, # nolint: object_name_linter.
                             interval = "none", level = 0.95, threshold = NULL, ...,
                             nugget = interval != "confidence", known = FALSE, trials = NULL) {
  if (...length()) refuse_dots(...names())
  check_fit(object)
  type <- check_choice(type, "type", c("link", "response", "exceedance", "excursion"))
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  wants <- list(
    se = check_flag(se.fit, "se.fit"), z = if (interval != "none") stats::qnorm((1 + check_level(level, "level")) / 2),
    known = check_flag(known, "known")
  )
  check_prediction(object$model$family, type, wants, threshold)
  target <- prediction_target(object, newdata, trials, padded = type != "excursion")
  wants$noise <- noise_left_out(object, nugget, target$design$sites)
  if (!is.null(threshold)) wants$threshold <- as_threshold(threshold, object$model$family, target)
  if (type == "excursion") {
    return(predict_excursion(object, target, wants, 1 - check_level(level, "level")))
  }
  columns <- if (length(target$eta) > 0L) predict_rows(object, target, type, wants) else no_predictions(wants)
  shape_predictions(target, columns, wants)
}

# The variance of the noise at each site, or NULL if the noise is included.
noise_left_out <- function(fit, nugget, sites) {
  if (check_flag(nugget, "nugget")) {
    return(NULL)
  }
  cov <- fit$model$cov
  noise <- cov_methods(cov)$noise(cov, fit$values$cov)
  # The user's matrix has a noise for each row of the data.
  noise <- if (length(noise) > 1L) noise[sites$at[, 1L]] else rep(noise, length(sites$group))
  noise / latent_scale(cov, sites, fit$values)^2
}

check_prediction <- function(family, type, wants, threshold) {
  exceeds <- type %in% c("exceedance", "excursion")
  if (is.null(threshold) == exceeds) {
    abort("`threshold` goes with `type = \"exceedance\"` or `\"excursion\"`. Give both or neither.")
  }
  chances <- exceeds || type == "response" && !is.null(family$levels)
  if (chances && wants_spread(wants)) {
    abort("This `type` gives probabilities, which have no `se.fit` or `interval`. Use `type = \"link\"` for those.")
  }
}

# The rows to predict or simulate: their `design`, `eta` and `trials`. They are those `kept` of the rows asked for,
# which have `names` and perhaps a `geometry`. If `padded`, those include the rows that na.exclude() left out.
prediction_target <- function(fit, newdata, trials, padded = TRUE) {
  model <- fit$model
  target <- if (is.null(newdata)) {
    design <- model$design
    rows <- stats::napredict(if (padded) fit$na.action, stats::setNames(design$rows, design$names))
    kept <- unname(which(!is.na(rows)))
    rows[-kept] <- match(names(rows)[-kept], row.names(fit$data))
    list(
      design = design, kept = kept, names = names(rows), trials = model$response$trials,
      geometry = geometry_of(fit$data, unname(rows)), own = TRUE
    )
  } else {
    design <- newdata_design(model, newdata)
    list(
      design = design, kept = design$rows, names = row.names(newdata), own = FALSE,
      trials = round(stats::median(model$response$trials)), geometry = geometry_of(newdata, seq_len(nrow(newdata)))
    )
  }
  if (!is.null(trials)) target$trials <- as_trials(trials, model$family, target)
  c(target, list(eta = within_link(linear_predictor(model$cov, design, fit$values)$eta, model$family, design$names)))
}

# New covariates can take a count's mean below zero, or near the largest number that there is.
within_link <- function(eta, family, names) {
  if (!family$name %in% c("poisson", "negbin")) {
    return(eta)
  }
  mean <- count_mean(family, eta)
  if (any(mean > 1e300)) {
    abort("The mean count is above 1e300 in ", show_rows(names[mean > 1e300]), " of `newdata`. Check the covariates.")
  }
  if (any(mean < 0)) {
    warn("The identity link gives ", show_rows(names[mean < 0]), " of `newdata` a negative mean. It is taken as zero.")
  }
  replace(eta, mean < 0, 0)
}

# A matrix with a row for each row asked for, from one with a row for each that was kept.
all_rows <- function(x, target) {
  name_rows(x[match(seq_along(target$names), target$kept), , drop = FALSE], target$names)
}

as_trials <- function(trials, family, target) {
  trials <- for_each_row(trials, "trials", target)
  if (family$name != "binomial") abort("`trials` is for a binomial fit, not a ", family$name, " one. Leave it out.")
  if (!all(is_count(trials) & trials >= 1)) abort("`trials` must be positive whole numbers.")
  if (family$additive && any(trials > 1)) abort("`trials` must be 1 for a probit that was fitted to binary data.")
  trials
}

for_each_row <- function(x, arg, target) {
  x <- as_finite(x, arg)
  if (target$own && length(x) == length(target$kept)) {
    return(as.vector(x))
  }
  if (!length(x) %in% c(1L, length(target$names))) {
    abort("`", arg, "` has length ", length(x), ". Give one value, or ", length(target$names), ": one for each row.")
  }
  rep_len(x, length(target$names))[target$kept]
}

as_threshold <- function(threshold, family, target) {
  if (!is.null(family$levels)) {
    threshold <- match(as.character(threshold), family$levels) - 1
    if (anyNA(threshold)) abort("`threshold` must be among the response's levels: ", toString(family$levels), ".")
  }
  for_each_row(threshold, "threshold", target)
}

no_predictions <- function(wants) {
  columns <- c("fit", if (!is.null(wants$z)) c("lwr", "upr"), if (wants$se) "se.fit")
  matrix(0, 0L, length(columns), dimnames = list(NULL, columns))
}

# `columns` is a matrix with a row for each row that could be predicted.
shape_predictions <- function(target, columns, wants) {
  table <- all_rows(columns, target)
  if (!is.null(target$geometry)) {
    return(with_geometry(as.data.frame(table), target$geometry))
  }
  part <- function(columns) {
    if (length(columns) == 1L) stats::setNames(table[, columns], rownames(table)) else table[, columns, drop = FALSE]
  }
  if (wants$se) list(fit = part(seq_len(ncol(table) - 1L)), se.fit = part(ncol(table))) else part(seq_len(ncol(table)))
}
