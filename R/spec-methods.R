# What makes a spec behave like the matrix that it describes.

#' @export
dim.tmvn_spec <- function(x) {
  rep(as.integer(x$n), 2L)
}

#' @export
as.matrix.tmvn_spec <- function(x, ...) {
  fields <- check_spec(x, "x")
  check_size(fields$n^2, "The matrix", "Give the spec itself as `sigma` or `precision`.")
  request <- new_request("matrix", sigma = x)
  as_square(run_core(request)$values, fields$n, fields$labels)
}

#' @export
print.tmvn_spec <- function(x, ...) {
  fields <- check_spec(x, "x")
  name <- switch(fields$kind,
    tridiagonal = "Tridiagonal",
    kernel = if (fields$smoothness == 0.5) "Exponential" else "Matern",
    arma = paste0("ARMA(", length(fields$ar), ", ", length(fields$ma), ")"),
    factor = "Factor"
  )
  details <- switch(fields$kind,
    tridiagonal = fields[c("diag", "off")],
    kernel = c(
      list(locations = show_sites(fields)),
      fields[c("range", if (name == "Matern") "smoothness", "variance", "nugget")]
    ),
    arma = fields[c("ar", "ma", "variance")],
    factor = list(diag = fields$diag, factors = NCOL(fields$loadings))
  )
  print_fields(paste0(name, " spec, ", show_count(fields$n), " by ", show_count(fields$n)), details)
  invisible(x)
}

show_sites <- function(fields) {
  if (!is.null(fields$time)) {
    return(paste("times, in", time_unit(fields$time)))
  }
  axes <- NCOL(fields$locations)
  if (axes == 1L) "on a line" else paste("in", axes, "dimensions")
}
