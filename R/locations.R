# Sites in every form that users hold them.

# `locations` in the result is a plain vector or matrix. For times, `time` is an empty vector of their class, which
# gives the unit of `range` and lets plots show dates.
as_sites <- function(x) {
  if (missing(x)) refuse_absent("locations")
  time <- NULL
  if (is.object(x)) {
    x <- unwrap_sites(x)
    if (inherits(x, c("Date", "POSIXct", "difftime"))) {
      time <- unname(x[0L])
      x <- stats::setNames(as.double(x), names(x))
    }
  }
  x <- as_finite(x, "locations", "Drop the sites whose location is unknown.")
  n <- check_dimension(if (is.matrix(x) && length(x)) nrow(x) else length(x), "locations")
  list(n = n, locations = x, time = time, labels = if (is.matrix(x)) rownames(x) else names(x))
}

unwrap_sites <- function(x) {
  if (inherits(x, c("sf", "sfc"))) {
    sf_coordinates(x)
  } else if (isS4(x) && inherits(x, "Spatial")) {
    sp_coordinates(x)
  } else if (inherits(x, "dist")) {
    abort("`locations` holds distances. Give the sites' coordinates instead.")
  } else if (inherits(x, "POSIXlt")) {
    as.POSIXct(x)
  } else if (is.data.frame(x) && ncol(x) == 1L && !is.numeric(x[[1L]])) {
    unwrap_sites(x[[1L]])
  } else {
    x
  }
}

sf_coordinates <- function(x) {
  if (!requireNamespace("sf", quietly = TRUE)) abort("`locations` is an sf object. Install sf to use it.")
  points <- sf::st_geometry(x)
  if (length(points) == 0L) {
    return(numeric())
  }
  if (!inherits(points, "sfc_POINT")) {
    kinds <- as.character(sf::st_geometry_type(points))
    at <- match(TRUE, kinds != "POINT")
    if (!is.na(at)) refuse_shapes(paste("has a", kinds[at], "at position", show_count(at)), "sf::st_centroid()")
    points <- sf::st_cast(points, "POINT")
  }
  if (isTRUE(sf::st_is_longlat(points))) refuse_degrees("sf::st_transform()")
  coordinates <- sf::st_coordinates(points)
  rownames(coordinates) <- if (is.data.frame(x) && .row_names_info(x) > 0L) row.names(x)
  # M is a measurement, not a place.
  coordinates[, colnames(coordinates) != "M", drop = FALSE]
}

sp_coordinates <- function(x) {
  if (!inherits(x, c("SpatialPoints", "SpatialGrid"))) {
    refuse_shapes(paste("is of class", class(x)[1L]), "sp::coordinates()")
  }
  if (isFALSE(sp::is.projected(x))) refuse_degrees("sp::spTransform()")
  sp::coordinates(x)
}

refuse_shapes <- function(found, remedy) {
  abort("`locations` must be points, but ", found, ". Take a point for each shape, for instance with ", remedy, ".")
}

refuse_degrees <- function(remedy) {
  abort(
    "`locations` are longitudes and latitudes, in which distances are not Euclidean. Project them first, with ",
    remedy, "."
  )
}

# `range` as a number in the unit of the locations.
as_range <- function(range, time) {
  if (is.object(range) && inherits(range, c("difftime", "units"))) {
    if (is.null(time) || inherits(range, "units")) {
      abort("`range` has a unit that `locations` cannot be matched to. Give a plain number in the locations' unit.")
    }
    range <- as.double(range, units = time_unit(time))
  }
  check_positive(range, "range")
}

time_unit <- function(time) {
  if (inherits(time, "Date")) "days" else if (inherits(time, "POSIXct")) "secs" else units(time)
}

# The sites of a spec for a result: dates are dates again. NULL for a matrix that has no sites.
restore_locations <- function(sites) {
  if (is.null(sites$time)) sites$locations else `attributes<-`(sites$locations, attributes(sites$time))
}

# A named list with a vector for each space dimension.
location_columns <- function(locations) {
  if (!is.matrix(locations)) {
    return(if (!is.null(locations)) list(location = locations))
  }
  axes <- seq_len(ncol(locations))
  labels <- if (is.null(colnames(locations))) paste0("location", axes) else colnames(locations)
  stats::setNames(lapply(axes, function(axis) locations[, axis]), labels)
}
