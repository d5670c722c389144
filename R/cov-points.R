# The sites of a kernel: coordinates from a formula, or the points of sf data.

# Coordinates that share a range are put in the first unit among them.
learn_points <- function(cov, frame) {
  cov <- learn_coordinates(cov, frame)
  first_column <- cumsum(c(1L, vapply(frame, NCOL, 0L)))[seq_along(frame)]
  range <- if (length(cov$ranges) > 1L) cov$axes[first_column] else rep(1L, length(frame))
  measured <- names(frame) %in% names(Filter(function(x) !is.null(column_unit(x)), cov$specimens))
  cov$ratios <- rep(1, sum(vapply(frame, NCOL, 0L)))
  for (k in which(measured & !is.na(range))) {
    pair <- cov$specimens[names(frame)[c(k, which(measured & range == range[k])[1L])]]
    cov$ratios[first_column[k] + seq_len(NCOL(frame[[k]])) - 1L] <- shared_unit_ratio(pair)
  }
  cov
}

shared_unit_ratio <- function(pair) {
  ratio <- unit_ratio(pair[[1L]], pair[[2L]])
  if (is.na(ratio)) {
    warn(
      "In `sites`, `", names(pair)[2L], "` is in ", column_unit(pair[[2L]]), " and `", names(pair)[1L], "` is in ",
      column_unit(pair[[1L]]), ", but they share a range. Give each its own with `axes`."
    )
  }
  if (is.na(ratio)) 1 else ratio
}

locate_points <- function(cov, data, group) {
  if (!inherits(data, "sf")) {
    if (!is.null(cov$crs)) abort("The sites were sf points, so `newdata` must be sf too. Use sf::st_as_sf().")
    abort("`covariance` has no `sites`, and `data` is not an sf object. Name the coordinates, as in ~ x + y.")
  }
  points <- sf::st_geometry(data)
  if (is.na(cov$crs) != is.na(sf::st_crs(points))) {
    abort("Only one of `data` and `newdata` has a CRS. Give the other its own with sf::st_set_crs().")
  }
  present <- !sf::st_is_empty(points)
  if (!any(present)) {
    return(matrix(NA_real_, length(points), max(length(cov$axes), 1L)))
  }
  found <- sites_in_crs(points[present], cov$crs)
  # A stored fit without `seen` has its heights in the unit of the vertical axis.
  if (is.null(cov$seen)) found$locations <- scale_heights(found$locations, 1 / height_ratio(cov$crs$proj4string))
  if (!is.null(found$lonlat) && length(cov$ranges) > 1L) {
    abort("The sites are on a sphere, which has no `axes`. For several ranges, project them with sf::st_transform().")
  }
  at <- if (is.null(found$lonlat)) found$locations else sphere_points(found$locations)
  at[ifelse(present, cumsum(present), NA), , drop = FALSE]
}

sites_in_crs <- function(points, crs) {
  own <- sf::st_crs(points)
  if (own == crs) {
    return(as_sites(points))
  }
  found <- as_sites(sf::st_transform(points, crs))
  proj <- c(own$proj4string, crs$proj4string)
  # st_transform() leaves heights as they are, whatever their unit, unless both systems have a third axis.
  if (ncol(found$locations) == 3L && !all(grepl("\\+vunits|\\+vto_meter", proj)) && !any(grepl("geocent", proj))) {
    heights <- sf::st_coordinates(points)[, "Z"]
    found$locations[, 3L] <- heights * axis_metres(proj[1L], vertical = TRUE) / axis_metres(proj[2L])
  }
  found
}

check_kernel_variables <- function(cov, at) {
  categorical <- names(Filter(Negate(is.null), cov$levels))
  if (length(categorical) > 0L) {
    abort("`", categorical[1L], "` in `sites` is not a number or a time. If it names groups, put it after `|`.")
  }
  if (looks_like_degrees(at, colnames(at))) {
    warn(
      "`sites` names a longitude and a latitude, but degrees are read as distances on a plane. For km on the sphere, ",
      "give sf::st_as_sf(data, coords = , crs = 4326) and no `sites`. To keep the plane, write I() around each."
    )
  }
}
