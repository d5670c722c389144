#' Describe a matrix without forming it
#'
#' A spec stands for a matrix in `sigma` or in `precision`. It is a plain list, so a million coordinates cost
#' megabytes, and it tells the methods a structure that they would otherwise have to find. It has `print()`, `dim()`
#' and `as.matrix()` methods.
#'
#' With d the scaled distance between sites i and j (see `range`), the entries are:
#' * `spec_tridiagonal()`: `diag` on the diagonal, `off` beside it, and zero elsewhere.
#' * `spec_exponential()`: `variance * exp(-d) + nugget * (i == j)`.
#' * `spec_matern()`: `variance * 2^(1 - nu) / gamma(nu) * d^nu * besselK(d, nu)` plus the nugget, with
#'   `nu = smoothness`.
#' * `spec_kernel()`: `variance * correlation(d)` plus the nugget.
#' * `spec_arma()`: the autocovariances of a stationary series, with the signs of [stats::arima()].
#' * `spec_factor()`: `diag(diag) + loadings %*% t(loadings)`.
#'
#' Specs of one size can be [added and multiplied][Ops.tmvn_spec].
#'
#' Names of `diag`, of `locations` or of its rows, or of the rows of `loadings`, name the coordinates.
#'
#' @param diag A numeric vector of length 1 or N, not negative: the diagonal, or in `spec_factor()` what is added to it.
#' @param off A numeric vector of length 1 or N - 1: the entries beside the diagonal.
#' @param n A whole number from 1 to 1e7: the dimension N.
#' @param locations The sites, in any order and with repeats allowed: a numeric, `Date`, `POSIXct`, `difftime`,
#'   `yearmon` or `yearqtr` vector, a numeric matrix or data frame with one site a row, or `sf`, `sp` or `terra` points.
#'   Points whose coordinate reference system is longitude and latitude lie on a sphere of radius 6371 km, and their
#'   distances are chords through it, in km.
#' @param range A positive number, a numeric vector with one for each axis, or an invertible matrix A with a row and a
#'   column for each axis. The scaled distance between sites s and t is the length of `(s - t) / range`, or of
#'   `solve(A, s - t)`. On the sphere it is one number. Its unit is that of `locations`: days for a `Date`, seconds for
#'   a `POSIXct`, years for a `yearmon` and km on the sphere. Where the sites have a known unit, it may also be a
#'   `difftime`, a period or duration of lubridate, or a `units` object.
#' @param correlation A string or a function. `"gaussian"` is `exp(-d^2)`, `"powered_exponential"` is `exp(-d^power)`,
#'   and `"spherical"` is `1 - 1.5 * d + 0.5 * d^3` up to d = 1 and zero beyond. A function takes a numeric vector of
#'   scaled distances and returns a correlation for each, which is 1 at distance 0. It must be positive definite in the
#'   sites' dimension.
#' @param shape A number, for a `correlation` that has a parameter of its own: the `power` of `"powered_exponential"`,
#'   above 0 and at most 2. The spec and its gradient hold it under that name.
#' @param smoothness A number above 0 and at most 100. At 0.5 the kernel is the exponential one.
#' @param variance A positive number: the field's variance, or in `spec_arma()` that of the innovations.
#' @param nugget A numeric vector of length 1 or N, not negative: the variance of independent noise at each site.
#' @param ar,ma Numeric vectors, or `NULL`: the autoregressive and moving-average coefficients.
#' @param loadings A numeric matrix with N rows and a column for each factor, or a vector for one factor.
#' @return A list of class `tmvn_spec`. Its field `format` is the version of its layout.
#' @examples
#' as.matrix(spec_tridiagonal(4, -2, n = 3))
#' as.matrix(spec_arma(3, ar = 0.5))
#' spec_matern(expand.grid(x = 1:30, y = 1:30), range = 3, nugget = 0.01)
#' spec_exponential(as.Date("2024-01-01") + c(0, 3, 10), range = as.difftime(1, units = "weeks"))
#'
#' # A range for each axis, a noise for each site, and a kernel of your own.
#' sites <- cbind(east = c(0, 1, 3), north = c(0, 2, 1))
#' as.matrix(spec_kernel(sites, "spherical", range = c(10, 4), nugget = c(0.1, 0.2, 0.3)))
#' as.matrix(spec_kernel(sites, function(d) 1 / (1 + d^2), range = 2))
#'
#' # Exactly 1 / 1001.
#' tmvn_prob(upper = 0, sigma = spec_factor(0.5, rep(sqrt(0.5), 1000)))
#' @name tmvn_spec
NULL

#' @rdname tmvn_spec
#' @export
spec_tridiagonal <- function(diag, off, n = length(diag)) {
  new_spec(tridiagonal_fields(diag, off, n))
}

#' @rdname tmvn_spec
#' @export
spec_exponential <- function(locations, range = 1, variance = 1, nugget = 0) {
  spec_matern(locations, range, 0.5, variance, nugget)
}

#' @rdname tmvn_spec
#' @export
spec_matern <- function(locations, range = 1, smoothness = 1.5, variance = 1, nugget = 0) {
  new_spec(kernel_fields(kernel_shape("kernel", smoothness), read_sites(locations), range, variance, nugget))
}

#' @rdname tmvn_spec
#' @export
spec_kernel <- function(locations, correlation, range = 1, variance = 1, nugget = 0, shape = NULL) {
  shape <- kernel_shape(correlation_kind(correlation), shape, correlation, "shape")
  new_spec(kernel_fields(shape, read_sites(locations), range, variance, nugget))
}

#' @rdname tmvn_spec
#' @export
spec_arma <- function(n, ar = NULL, ma = NULL, variance = 1) {
  new_spec(arma_fields(n, ar, ma, variance))
}

#' @rdname tmvn_spec
#' @export
spec_factor <- function(diag, loadings) {
  new_spec(factor_fields(diag, loadings))
}

spec_kinds <- c("tridiagonal", names(kernels), "arma", "factor", "sum", "product")

new_spec <- function(fields) {
  `class<-`(c(fields, format = current_format), "tmvn_spec")
}

is_spec <- function(x) {
  inherits(x, "tmvn_spec")
}

# A spec may have been edited or read from a file, so its fields pass its constructor's checks again. Those copy
# nothing that is already in order.
check_spec <- function(x, arg) {
  x <- unclass(x)
  check_format(if (is.list(x)) x$format, arg)
  check_fields(x, arg)
}

check_fields <- function(x, arg) {
  kind <- check_choice(x$kind, paste0(arg, "$kind"), spec_kinds)
  switch(kind,
    tridiagonal = tridiagonal_fields(x$diag, x$off, x$n),
    arma = arma_fields(x$n, x$ar, x$ma, x$variance, x$steps),
    factor = factor_fields(x$diag, x$loadings),
    sum = ,
    product = combined_fields(kind, check_terms(x$terms, paste0(arg, "$terms"))),
    kernel_fields(stored_shape(x), stored_sites(x), x$range, x$variance, x$nugget)
  )
}

# What the core and the results need beyond what a spec stores.
complete_fields <- function(fields) {
  if (!is.null(fields$terms)) {
    return(c(replace(fields, "terms", list(lapply(fields$terms, complete_fields))), shared_sites(fields$terms)))
  }
  if (!is.null(fields$lonlat)) fields$points <- sphere_points(fields$locations)
  if (!is.null(fields$correlation)) {
    fields$callback <- correlation_callback(fields$correlation)
    fields$evaluate <- fields$callback$evaluate
  }
  fields
}

tridiagonal_fields <- function(diag, off, n) {
  diag <- as_diagonal(diag)
  off <- as_finite(off, "off")
  n <- check_whole(n, "n", 1, max_dimension)
  check_recycles(diag, "diag", n, n)
  check_recycles(off, "off", n - 1, n)
  list(kind = "tridiagonal", n = n, diag = diag, off = off, labels = if (length(diag) == n) names(diag))
}

# A fit may give the `steps` at which the series has its coordinates.
arma_fields <- function(n, ar, ma, variance, steps = NULL) {
  n <- check_whole(n, "n", 1, max_dimension)
  ar <- if (is.null(ar)) numeric() else as_finite(ar, "ar")
  ma <- if (is.null(ma)) numeric() else as_finite(ma, "ma")
  check_stationary(ar)
  fields <- list(kind = "arma", n = n, ar = ar, ma = ma, variance = check_positive(variance, "variance"))
  if (is.null(steps)) fields else c(fields, list(steps = check_steps(as_finite(steps, "steps"), n)))
}

check_steps <- function(steps, n) {
  is_step <- steps %% 1 == 0 & steps >= 1 & steps <= max_dimension
  if (length(steps) != n || is.unsorted(steps, strictly = TRUE) || !all(is_step)) {
    abort("`steps` must be ", show_count(n), " increasing whole numbers from 1 to ", show_count(max_dimension), ".")
  }
  steps
}

factor_fields <- function(diag, loadings) {
  diag <- as_diagonal(diag)
  loadings <- check_not_empty(as_finite(loadings, "loadings"), "loadings")
  if (length(loadings) == 1L && length(diag) > 1L) loadings <- rep_len(loadings, length(diag))
  n <- check_dimension(NROW(loadings), "loadings")
  check_recycles(diag, "diag", n, n)
  if (length(diag) < n) diag <- rep_len(diag, n)
  labels <- if (is.matrix(loadings)) rownames(loadings) else names(loadings)
  list(kind = "factor", n = n, diag = diag, loadings = loadings, labels = if (is.null(labels)) names(diag) else labels)
}

as_diagonal <- function(diag) {
  diag <- check_not_empty(as_finite(diag, "diag"), "diag")
  if (is.matrix(diag) && min(dim(diag)) > 1L) {
    abort("`diag` must be a vector, not ", describe(diag), ". Take its diagonal with diag().")
  }
  check_not_negative(diag, "diag")
}

check_not_negative <- function(x, arg) {
  if (min(x) < 0) refuse_entry(x, x < 0, arg, "zero or positive", "Check its sign.")
  x
}

check_recycles <- function(x, arg, full, n) {
  if (length(x) != 1L && length(x) != full) {
    abort(
      "`", arg, "` has length ", show_count(length(x)), ", but the matrix is ", show_count(n), " by ", show_count(n),
      ". Give one value, or ", show_count(full), "."
    )
  }
}

# A series is stationary when all its partial autocorrelations are inside (-1, 1). Unlike a root finder, this test is
# exact for a unit root such as c(0.5, 0.5).
check_stationary <- function(ar) {
  if (sum(abs(ar)) < 0.999) {
    return(invisible())
  }
  partial <- to_partial(ar)
  # Each is found from those at higher lags, so only the highest that fails means anything.
  lag <- max(which(is.na(partial) | abs(partial) >= 1), 0L)
  if (lag > 0L) {
    abort(
      "`ar` must describe a stationary series, but its partial autocorrelation at lag ", lag, " is ",
      show_number(partial[lag], 7L), ". Keep every root of 1 - ar[1] z - ar[2] z^2 - ... outside the unit circle."
    )
  }
}
