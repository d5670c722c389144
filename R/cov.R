#' Covariance models for a fit
#'
#' Each describes how the errors of [tmvn_fit()] depend on one another. A parameter left `NULL` is estimated, and a
#' number fixes it. `| id` in a formula makes the groups of `id` independent, with the same parameters.
#'
#' * `cov_exponential()`, `cov_matern()`, `cov_kernel()`: the matrix of the [spec][tmvn_spec] of the same name, with
#'   parameters `variance`, `range`, `nugget`, and the Matern's `smoothness` or the powered exponential's `power`.
#' * `cov_arma()`: a stationary series with the signs of [stats::arima()]: `variance` (of the innovations), `ar1`, ...,
#'   `ma1`, ...
#' * `cov_exchangeable()`: `variance`, and one correlation `rho` within each group, which may be negative.
#' * `cov_unstructured()`: `variance[a]` for each visit a, and a correlation `rho[a,b]` for each pair.
#' * `cov_sar()`: the precision (I - `rho` W)'(I - `rho` W) / `variance`.
#' * `cov_custom()`: whatever `build` returns, with the names of `start`.
#'
#' For binary, ordinal and count data the covariance is a correlation, so `variance` is not free: it is 1 - `nugget` on
#' a map, and in a series whatever gives the process variance 1. The matrices of `cov_sar()` and `cov_custom()` are
#' scaled to a unit diagonal, except that `cov_sar()` under a binary or ordinal probit has innovations of variance 1.
#'
#' @param sites A one-sided formula such as `~ x + y` or `~ day | id`: the coordinates, as numbers, dates, times, or text
#'   that spells those. Coordinates that share a range are converted to the first unit among them.
#'   Leave it out, or write `~ 1 | id`, to use the points of `sf` data.
#'   If those are longitudes and latitudes, they give ranges in km.
#' @param range `NULL`, or a positive number for each distinct value of `axes`, in the unit of the coordinates. An `NA`
#'   among them is estimated.
#' @param variance `NULL` or a positive number. In `cov_unstructured()` it may have a value for each visit.
#' @param nugget `NULL` or a number, not negative: the variance of independent noise in each row.
#' @param axes `NULL` for one range, or a whole number for each coordinate that says which range it has:
#'   `c(1, 1, 2)` gives the first two `range1` and the third `range2`.
#' @param smoothness A number above 0 and at most 100, or `NULL` to estimate it between 0.05 and 20.
#' @param correlation `"gaussian"`, `"spherical"`, `"powered_exponential"`, or a vectorised function of the distance
#'   over the range.
#' @param shape For `"powered_exponential"`, its `power`: a number above 0 and at most 2, or `NULL` to estimate it.
#' @param p,q Whole numbers from 0 to 50: the autoregressive and moving-average orders.
#' @param time `NULL` for the row's place in the data, or a formula `~ t` or `~ t | id`, where `t` counts the steps.
#'   Whole numbers, daily dates and spans count in their own unit, and a factor in its levels. Evenly spaced `POSIXct`,
#'   `yearmon`, `yearqtr` and ISO dates held as text count in their own spacing. Other text is taken in alphabetical
#'   order, with a warning. Steps may be skipped. `~ 1 | id` counts the rows of each group.
#' @param ar,ma `NULL`, or numeric vectors of length `p` and `q`. An `NA` among them is estimated.
#' @param groups A formula: `~ 1 | id` for `cov_exchangeable()`, and `~ visit | id` for `cov_unstructured()`.
#' @param rho `NULL` or a number. In `cov_unstructured()` it is a correlation matrix with a row for each visit.
#'   Its names, and those of `variance`, are matched to the visits.
#' @param weights A square numeric matrix, dense or sparse, or a `listw` of the spdep package: W, with a row for each
#'   row of the data. Its names are matched to the data's row names, or to a column that holds them. `rho` is sought
#'   between the reciprocals of W's least and greatest real eigenvalues.
#' @param lag `TRUE` or `FALSE`: whether the linear predictor is also solve(I - rho W, X beta), as in the spatial lag
#'   model.
#' @param build A function of a named numeric vector that returns `list(sigma = )` or `list(precision = )`: a matrix or
#'   spec with a row for each row of the data. It may fail where the parameters are not valid.
#' @param start A named numeric vector: where the search for the parameters of `build` starts. It also tries values up
#'   to eight times larger and smaller.
#' @param lower,upper `NULL`, or named numeric vectors: bounds on some of those parameters. An estimate may lie on one.
#' @return A list of class `tmvn_cov`, for the `covariance` of [tmvn_fit()].
#' @examples
#' cov_matern(~ x + y + day, axes = c(1, 1, 2))
#' cov_arma(2, 1, ~ visit | patient)
#'
#' # A random walk that is observed with noise.
#' walk <- function(par) {
#'   list(sigma = par[["step"]]^2 * outer(1:98, 1:98, pmin) + diag(par[["noise"]]^2, 98))
#' }
#' tmvn_fit(flow ~ 1, data.frame(flow = Nile[1:98]), cov_custom(walk, c(step = 50, noise = 100)))
#' @name tmvn_cov
NULL

# A covariance model is plain data: its `kind`, its `title`, its `formula`, and in `fixed` a value or NA for each
# parameter. A fit adds what it learns of the data; `rows`, their number with those not in use; and `unit`, which says
# that the matrix is to be a correlation.
# `values` is a named vector of all its parameters, and `sites` is described in cov-sites.R.
#
# locate(cov, data, group)             the sites' coordinates, where the formula names none
# prepare(cov, sites, selected)        checks the sites in use, and returns `cov` with what it has learnt
# coordinates(cov)                     a coordinate (see fit-space.R) for each free parameter
# decode(cov, free), encode(cov, values)  from the coordinates' values to all parameters, and back
# starts(cov, sites, latent)           where to look for peaks, given rough latent values: see start_region()
# mirrored(cov, sites)                 coordinates whose signs can all change without any effect on the likelihood
# place(cov, sites, group)             one matrix for all groups: its `shape`, each row's `coordinate` in it, and for
#                                      each group the number of leading coordinates that it `spans`, or 0 for its own
# sides(cov, shape, free, steps)       optional: matrices a little ahead and behind in each coordinate, made at once
# arrange(cov, at, noisy)              for one group: its matrix's `size` and `shape`, and each site's `position` in it
# matrix(cov, shape, values)           list(sigma = ) or list(precision = )
# variances(cov, sites, values)        the variance at each site
# noise(cov, values)                   the part of it that no other row shares
# whiten(cov, shape, values, latent, kept)  independent standard normals from one group's latent values at `kept`
# spread(cov, values, x)               for a lag model only: what becomes of the columns of the design
cov_methods <- function(cov) {
  own <- switch(cov$kind,
    independent = independent_methods(),
    kernel = kernel_methods(),
    arma = arma_methods(),
    exchangeable = exchangeable_methods(),
    unstructured = unstructured_methods(),
    sar = sar_methods(),
    custom = custom_methods()
  )
  # `$` finds the first of a name.
  c(own, shared_cov_methods)
}

shared_cov_methods <- list(
  locate = function(cov, data, group) matrix(0, length(group), 0L),
  prepare = function(cov, sites, selected) cov,
  mirrored = function(cov, sites) character(),
  decode = function(cov, free) with_free(cov, free),
  encode = function(cov, values) values,
  variances = function(cov, sites, values) values[["variance"]],
  noise = function(cov, values) 0,
  whiten = function(cov, shape, values, latent, kept) whiten_densely(cov, shape, values, latent, kept)
)

new_cov <- function(kind, title, formula, fixed, ...) {
  fields <- list(kind = kind, title = title, formula = formula, fixed = fixed, ..., format = current_format)
  `class<-`(fields, "tmvn_cov")
}

as_cov <- function(covariance) {
  if (is.null(covariance)) covariance <- cov_independent()
  if (!inherits(covariance, "tmvn_cov")) {
    abort(
      "`covariance` must be NULL or come from a function such as cov_exponential() or cov_arma(), not be ",
      describe(covariance), ".", if (inherits(covariance, "family")) " Give the family by name, as `family = `.",
      if (is_spec(covariance)) " A spec has no free parameters: build it in cov_custom()."
    )
  }
  check_format(covariance$format, "covariance")
  unclass(covariance)
}

# `at` maps a point of the unit cube of this `dimension` to `values`. The cube's centre is tried first, and is climbed
# from whatever its height if it is `trusted`.
start_region <- function(dimension, at, trusted = FALSE) {
  list(dimension = dimension, at = at, trusted = trusted)
}

# The parameters in proportion to which the whole matrix grows, or NULL if some are not free.
scale_parameters <- function(cov) {
  scales <- cov$fixed[startsWith(names(cov$fixed), "variance") | names(cov$fixed) == "nugget"]
  if (cov$kind != "custom" && !cov$unit && !any(scales > 0, na.rm = TRUE)) names(scales)
}

# NA stands for a parameter to estimate.
fixed_or_free <- function(x, arg, or_zero = FALSE) {
  if (is.null(x)) NA_real_ else check_positive(x, arg, or_zero)
}

fixed_or_free_vector <- function(x, arg, names) {
  x <- if (is.null(x)) rep(NA_real_, length(names)) else as_numbers(x, arg)
  if (length(x) != length(names) || any(is.infinite(x))) {
    abort("`", arg, "` must be NULL or hold ", length(names), " finite numbers or NAs, not be ", describe(x), ".")
  }
  stats::setNames(as.vector(x), names)
}

with_free <- function(cov, free) {
  replace(cov$fixed, names(free), free)
}

# Those of the candidate coordinates whose parameters are free. A correlation has no free variance.
free_coordinates <- function(cov, ...) {
  candidates <- c(list(variance = positive(cov$scale)), ...)
  candidates[intersect(names(which(is.na(cov$fixed))), setdiff(names(candidates), if (cov$unit) "variance"))]
}

# For the models whose `variance` is 1 in a correlation.
decode_with_unit_variance <- function(cov, free) {
  with_free(cov, c(free, if (cov$unit) c(variance = 1)))
}

check_no_variance <- function(cov) {
  if (cov$unit && any(!is.na(cov$fixed[startsWith(names(cov$fixed), "variance")]))) {
    abort("For this `family` the covariance is a correlation, so its `variance` cannot be chosen. Leave it NULL.")
  }
}

#' @export
print.tmvn_cov <- function(x, ...) {
  parameters <- lapply(x$fixed, function(value) if (is.na(value)) "estimated" else value)
  print_fields(paste("Covariance model:", x$title), c(list(sites = show_formula(x$formula)), parameters))
  invisible(x)
}

show_formula <- function(formula) {
  if (!is.null(formula)) deparse1(formula)
}
