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
  writeLines(format_spec(fields, paste0(" spec, ", show_count(fields$n), " by ", show_count(fields$n))))
  invisible(x)
}

# The lines that describe a spec. Terms are indented under their sum or product.
format_spec <- function(fields, suffix = "") {
  title <- paste0(spec_name(fields), suffix)
  if (is.null(fields$terms)) {
    format_fields(title, spec_details(fields))
  } else {
    c(title, paste0("  ", unlist(lapply(fields$terms, format_spec))))
  }
}

spec_name <- function(fields) {
  switch(fields$kind,
    tridiagonal = "Tridiagonal",
    arma = paste0("ARMA(", length(fields$ar), ", ", length(fields$ma), ")"),
    factor = "Factor",
    sum = "Sum",
    product = "Product",
    kernel_title(fields)
  )
}

spec_details <- function(fields) {
  switch(fields$kind,
    tridiagonal = fields[c("diag", "off")],
    arma = fields[c("ar", "ma", "variance")],
    factor = list(diag = fields$diag, factors = NCOL(fields$loadings)),
    c(
      list(
        locations = show_sites(fields),
        correlation = if (!is.null(fields$correlation)) show_function(fields$correlation),
        range = if (is.matrix(fields$range)) describe(fields$range) else fields$range
      ),
      shape_to_show(fields), fields[c("variance", "nugget")]
    )
  )
}

show_sites <- function(fields) {
  axes <- NCOL(fields$locations)
  place <- if (!is.null(fields$time)) {
    "times"
  } else if (!is.null(fields$lonlat)) {
    "on the sphere"
  } else if (axes == 1L) {
    "on a line"
  } else {
    paste("in", axes, "dimensions")
  }
  paste(c(place, site_unit(fields)), collapse = ", in ")
}

show_function <- function(f) {
  toString(paste(trimws(deparse(f)), collapse = " "), width = 60L)
}
