# The simultaneous autoregression on a lattice or a graph: z = rho W z + innovations.

#' @rdname tmvn_cov
#' @export
cov_sar <- function(weights, lag = FALSE, variance = NULL, rho = NULL) {
  if (missing(weights)) refuse_absent("weights")
  weights <- as_spatial_weights(weights)
  regions <- rownames(weights)
  limits <- rho_range(weights)
  if (!is.null(rho) && (!is_number(rho) || rho <= limits[1L] || rho >= limits[2L])) {
    abort(
      "`rho` must be NULL or a number between ", show_number(limits[1L], 4L), " and ", show_number(limits[2L], 4L),
      ", not ", describe(rho), "."
    )
  }
  fixed <- c(variance = fixed_or_free(variance, "variance"), fixed_or_free_vector(rho, "rho", "rho"))
  lag <- check_flag(lag, "lag")
  new_cov(
    "sar", if (lag) "spatial lag" else "spatial error", NULL, fixed,
    weights = `dimnames<-`(weights, list(NULL, NULL)), regions = regions, size = nrow(weights), limits = limits,
    lagged = lag
  )
}

as_spatial_weights <- function(x) {
  if (!requireNamespace("Matrix", quietly = TRUE)) abort("cov_sar() needs the package Matrix. Install it.")
  if (inherits(x, "listw")) {
    # A region without neighbours has the neighbour 0.
    neighbours <- lapply(x$neighbours, function(of) of[of > 0L])
    n <- length(neighbours)
    regions <- attr(x$neighbours, "region.id")
    x <- Matrix::sparseMatrix(
      rep(seq_len(n), lengths(neighbours)), unlist(neighbours), x = as.double(unlist(x$weights)), dims = c(n, n),
      dimnames = list(if (length(regions) == n) id_text(regions), NULL)
    )
  }
  if (inherits(x, "nb")) abort("`weights` lists neighbours without weights. Convert it with spdep::nb2listw().")
  if (!inherits(x, "Matrix")) x <- as_numbers(x, "weights")
  if (length(dim(x)) != 2L) abort("`weights` must be a square matrix or a listw, not ", describe(x), ".")
  check_square(dim(x), "weights")
  rows <- rownames(x)
  columns <- colnames(x)
  x <- methods::as(as_general_sparse(x), "dMatrix")
  if (!all(is.finite(x@x)) || !any(x@x != 0)) abort("`weights` must be finite, and not all zero.")
  if (is_reordering(rows, columns) && !anyDuplicated(rows)) x <- x[, match(rows, columns)]
  `dimnames<-`(x, list(if (is.null(rows)) columns else rows, NULL))
}

# Puts the weights in the order of the data, if the row names or a column hold the regions' names. Names that only count
# from 1 to n may be anyone's default, so they can raise a doubt but not settle it.
match_regions <- function(cov, table) {
  regions <- id_text(cov$regions)
  counting <- as.character(seq_along(regions))
  columns <- if (!identical(regions, counting)) Filter(function(x) is.atomic(x) && !anyDuplicated(x), as.list(table))
  keys <- lapply(c(list(row.names(table)), columns), id_text)
  orders <- lapply(Filter(function(key) is_permutation(key, regions), keys), match, regions)
  if (length(orders) == 0L || !all(vapply(orders, is.unsorted, NA))) {
    return(cov)
  }
  if (length(unique(orders)) > 1L || is_permutation(regions, counting)) {
    warn(
      "`weights` names its rows in another order than `data` does, but is read by position. ",
      "Sort the data as the weights are, or drop the weights' names if the positions are right."
    )
    return(cov)
  }
  `$<-`(cov, "weights", cov$weights[orders[[1L]], orders[[1L]]])
}

is_permutation <- function(a, b) {
  length(a) == length(b) && !anyDuplicated(a) && all(a %in% b)
}

# A stored model may have only `reach`, the half-width of a range around zero.
sar_limits <- function(cov) {
  if (is.null(cov$limits)) c(-1, 1) * cov$reach else cov$limits
}

sar_methods <- function() {
  list(
    locate = locate_by_row, arrange = arrange_by_row, decode = decode_with_unit_variance, matrix = sar_matrix,
    prepare = function(cov, sites, selected) {
      check_no_variance(cov)
      `$<-`(cov, "rescaled", cov$unit && !cov$additive)
    },
    coordinates = function(cov) free_coordinates(cov, list(rho = between(sar_limits(cov)[1L], sar_limits(cov)[2L]))),
    place = place_by_row, starts = sar_starts,
    variances = function(cov, sites, values) matrix_variances(sar_matrix(cov, NULL, values))[sites$at[, 1L]],
    spread = function(cov, values, x) as.matrix(Matrix::solve(sar_filter(cov, values), x)),
    whiten = function(cov, shape, values, latent, kept) {
      as.vector(sar_filter(cov, values) %*% latent)[kept] / sqrt(values[["variance"]])
    }
  )
}

# The range can be far wider than the weights' own scale, so the starts thin out beyond that.
sar_starts <- function(cov, sites, latent) {
  unit <- 1 / max(Matrix::rowSums(abs(cov$weights)))
  ends <- asinh(sar_limits(cov) / unit)
  start_region(1, function(u) c(variance = cov$scale, rho = unit * sinh(ends[1L] + diff(ends) * sinpi(u / 2)^2)))
}

sar_filter <- function(cov, values) {
  filter <- -values[["rho"]] * cov$weights
  Matrix::diag(filter) <- Matrix::diag(filter) + 1
  filter
}

sar_matrix <- function(cov, shape, values) {
  list(precision = Matrix::crossprod(sar_filter(cov, values)) / values[["variance"]])
}
