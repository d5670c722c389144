#' Describe a matrix without forming it
#'
#' A spec stands for a matrix in `sigma` or in `precision`. It is a plain list, so a million coordinates cost
#' megabytes, and it tells the methods a structure that they would otherwise have to find. It has `print()`, `dim()`
#' and `as.matrix()` methods.
#'
#' With d the Euclidean distance between sites i and j, the entries are:
#' * `spec_tridiagonal()`: `diag` on the diagonal, `off` beside it, and zero elsewhere.
#' * `spec_exponential()`: `variance * exp(-d / range) + nugget * (i == j)`.
#' * `spec_matern()`: `variance * 2^(1 - nu) / gamma(nu) * (d / range)^nu * besselK(d / range, nu)` plus the nugget,
#'   with `nu = smoothness`.
#' * `spec_arma()`: the autocovariances of a stationary series, with the signs of [stats::arima()].
#' * `spec_factor()`: `diag(diag) + loadings %*% t(loadings)`.
#'
#' Names of `diag`, of `locations` or of its rows, or of the rows of `loadings`, name the coordinates.
#'
#' @param diag A numeric vector of length 1 or N, not negative: the diagonal, or in `spec_factor()` what is added to it.
#' @param off A numeric vector of length 1 or N - 1: the entries beside the diagonal.
#' @param n A whole number from 1 to 1e7: the dimension N.
#' @param locations The sites, in any order and with repeats allowed: a numeric, `Date`, `POSIXct` or `difftime`
#'   vector, a numeric matrix or data frame with one site a row, or `sf` or `sp` points. Longitudes and latitudes must
#'   be projected first.
#' @param range A positive number in the unit of `locations`, which is days for a `Date` and seconds for a `POSIXct`.
#'   For times it may also be a `difftime`.
#' @param smoothness A number above 0 and at most 100. At 0.5 the kernel is the exponential one.
#' @param variance A positive number: the field's variance, or in `spec_arma()` that of the innovations.
#' @param nugget A number, not negative: the variance of independent noise at each site.
#' @param ar,ma Numeric vectors, or `NULL`: the autoregressive and moving-average coefficients.
#' @param loadings A numeric matrix with N rows and a column for each factor, or a vector for one factor.
#' @return A list of class `tmvn_spec`. Its field `format` is the version of its layout.
#' @examples
#' as.matrix(spec_tridiagonal(4, -2, n = 3))
#' as.matrix(spec_arma(3, ar = 0.5))
#' spec_matern(expand.grid(x = 1:30, y = 1:30), range = 3, nugget = 0.01)
#' spec_exponential(as.Date("2024-01-01") + c(0, 3, 10), range = as.difftime(1, units = "weeks"))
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
  new_spec(kernel_fields(as_sites(locations), range, smoothness, variance, nugget))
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

spec_kinds <- c("tridiagonal", "kernel", "arma", "factor")

new_spec <- function(fields) {
  `class<-`(c(fields, format = current_format), "tmvn_spec")
}

# A spec may have been edited or read from a file, so its fields pass its constructor's checks again. Those copy
# nothing that is already in order.
check_spec <- function(x, arg) {
  x <- unclass(x)
  check_format(if (is.list(x)) x$format, arg)
  switch(check_choice(x$kind, paste0(arg, "$kind"), spec_kinds),
    tridiagonal = tridiagonal_fields(x$diag, x$off, x$n),
    kernel = kernel_fields(as_sites(x$locations), x$range, x$smoothness, x$variance, x$nugget, x$time),
    arma = arma_fields(x$n, x$ar, x$ma, x$variance),
    factor = factor_fields(x$diag, x$loadings)
  )
}

tridiagonal_fields <- function(diag, off, n) {
  diag <- as_diagonal(diag)
  off <- as_finite(off, "off")
  n <- check_whole(n, "n", 1, max_dimension)
  check_recycles(diag, "diag", n, n)
  check_recycles(off, "off", n - 1, n)
  list(kind = "tridiagonal", n = n, diag = diag, off = off, labels = if (length(diag) == n) names(diag))
}

kernel_fields <- function(sites, range, smoothness, variance, nugget, time = sites$time) {
  smoothness <- check_positive(smoothness, "smoothness")
  if (smoothness > 100) abort("`smoothness` must be at most 100, not ", describe(smoothness), ".")
  list(
    kind = "kernel", n = sites$n, locations = sites$locations, range = as_range(range, time), smoothness = smoothness,
    variance = check_positive(variance, "variance"), nugget = check_positive(nugget, "nugget", or_zero = TRUE),
    time = time, labels = sites$labels
  )
}

arma_fields <- function(n, ar, ma, variance) {
  n <- check_whole(n, "n", 1, max_dimension)
  ar <- if (is.null(ar)) numeric() else as_finite(ar, "ar")
  ma <- if (is.null(ma)) numeric() else as_finite(ma, "ma")
  check_stationary(ar)
  list(kind = "arma", n = n, ar = ar, ma = ma, variance = check_positive(variance, "variance"))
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
  if (min(diag) < 0) refuse_entry(diag, diag < 0, "diag", "zero or positive", "Check its sign.")
  diag
}

check_recycles <- function(x, arg, full, n) {
  if (length(x) != 1L && length(x) != full) {
    abort(
      "`", arg, "` has length ", show_count(length(x)), ", but the matrix is ", show_count(n), " by ", show_count(n),
      ". Give one value, or ", show_count(full), "."
    )
  }
}

# Runs Levinson's recursion backwards: a series is stationary when all its partial autocorrelations are inside
# (-1, 1). Unlike a root finder, this is exact for a unit root such as c(0.5, 0.5).
check_stationary <- function(ar) {
  while (length(ar) > 0L) {
    lag <- length(ar)
    partial <- ar[lag]
    if (is.na(partial) || abs(partial) >= 1) {
      abort(
        "`ar` must describe a stationary series, but its partial autocorrelation at lag ", lag, " is ",
        show_number(partial, 7L), ". Keep every root of 1 - ar[1] z - ar[2] z^2 - ... outside the unit circle."
      )
    }
    earlier <- seq_len(lag - 1L)
    ar <- (ar[earlier] + partial * ar[lag - earlier]) / (1 - partial^2)
  }
}
