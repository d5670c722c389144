# The sites of a kernel: coordinates from a formula, or the points of sf data.

locate_points <- function(cov, data, group) {
  if (!inherits(data, "sf")) {
    if (!is.null(cov$crs)) abort("The sites were sf points, so `newdata` must be sf too. Use sf::st_as_sf().")
    abort("`covariance` has no `sites`, and `data` is not an sf object. Name the coordinates, as in ~ x + y.")
  }
  points <- sf::st_geometry(data)
  if (sf::st_crs(points) != cov$crs) {
    if (is.na(cov$crs) || is.na(sf::st_crs(points))) {
      abort("Only one of `data` and `newdata` has a CRS. Give the other its own with sf::st_set_crs().")
    }
    points <- sf::st_transform(points, cov$crs)
  }
  present <- !sf::st_is_empty(points)
  if (!any(present)) {
    return(matrix(NA_real_, length(points), max(length(cov$axes), 1L)))
  }
  found <- as_sites(points[present])
  if (!is.null(found$lonlat) && length(cov$ranges) > 1L) {
    abort("The sites are on a sphere, which has no `axes`. For several ranges, project them with sf::st_transform().")
  }
  at <- if (is.null(found$lonlat)) found$locations else sphere_points(found$locations)
  at[ifelse(present, cumsum(present), NA), , drop = FALSE]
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
