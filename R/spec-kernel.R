# Specs whose entries are a function of the distance between sites.

# `shape` comes from kernel_shape().
kernel_fields <- function(shape, sites, range, variance, nugget) {
  if (!are_plain_parameters(range, variance, nugget)) {
    range <- as_range(range, sites)
    variance <- check_positive(variance, "variance")
    nugget <- as_nugget(nugget, sites$n)
  }
  c(sites, shape, list(range = range, variance = variance, nugget = nugget))
}

# The usual case, which an optimiser repeats thousands of times: three bare positive doubles, or a nugget of zero.
are_plain_parameters <- function(range, variance, nugget) {
  bare <- all(
    is.double(range), is.double(variance), is.double(nugget),
    length(range) == 1L, length(variance) == 1L, length(nugget) == 1L,
    is.null(c(attributes(range), attributes(variance), attributes(nugget)))
  )
  bare && all(is.finite(range + variance + nugget), range > 0, variance > 0, nugget >= 0)
}

as_nugget <- function(nugget, n) {
  if (length(nugget) <= 1L) {
    return(check_positive(nugget, "nugget", or_zero = TRUE))
  }
  nugget <- as_finite(nugget, "nugget")
  check_recycles(nugget, "nugget", n, n)
  check_not_negative(as.vector(nugget), "nugget")
}

# One number, one for each axis, or a square matrix, in the unit of the sites.
as_range <- function(range, sites) {
  if (is.object(range)) range <- in_site_unit(range, sites)
  if (length(range) <= 1L) {
    return(check_positive(range, "range"))
  }
  if (!is.null(sites$lonlat)) {
    abort(
      "`range` must be one number for longitudes and latitudes, since a sphere has no axes. ",
      "For a range in each direction, project the sites first."
    )
  }
  range <- drop(as_finite(range, "range"))
  axes <- NCOL(sites$locations)
  if (NROW(range) != axes || (is.matrix(range) && ncol(range) != axes)) refuse_range_shape(range, axes)
  if (is.matrix(range)) check_range_matrix(range) else check_axis_ranges(range, colnames(sites$locations))
}

refuse_range_shape <- function(range, axes) {
  abort(
    "`range` is ", describe(range), ", but the sites ",
    if (axes == 1L) "lie on a line" else paste("have", axes, "axes"), ". Give one number",
    if (axes > 1L) paste0(", one for each axis, or a ", axes, " by ", axes, " matrix"), "."
  )
}

check_axis_ranges <- function(range, axis_names) {
  if (min(range) <= 0) refuse_entry(range, range <= 0, "range", "positive", "To ignore an axis, drop its column.")
  agree_labels(list(range = names(range)), axis_names, "locations")
  as.vector(range)
}

check_range_matrix <- function(range) {
  # Each row has the unit of its axis, which says nothing about invertibility.
  scales <- apply(abs(range), 1L, max)
  if (min(scales) == 0 || rcond(range / scales) < .Machine$double.eps) {
    abort(
      "`range` must be invertible, but is singular. Its columns are the principal directions, each as long as the ",
      "range along it: give directions that differ."
    )
  }
  unname(range)
}
