# Points of sf, sp and terra, with what their coordinate reference system says of them.

earth_radius_km <- 6371

sf_sites <- function(x) {
  need_package("sf", x, "locations")
  points <- sf::st_geometry(x)
  if (length(points) == 0L) {
    return(new_sites(numeric()))
  }
  if (!inherits(points, "sfc_POINT")) {
    kinds <- as.character(sf::st_geometry_type(points))
    at <- match(TRUE, kinds != "POINT")
    if (!is.na(at)) refuse_shapes(paste("has a", kinds[at], "at position", show_count(at)), "sf::st_centroid()")
    points <- sf::st_cast(points, "POINT")
  }
  coordinates <- sf::st_coordinates(points)
  rownames(coordinates) <- if (is.data.frame(x) && .row_names_info(x) > 0L) row.names(x)
  crs <- sf::st_crs(points)
  # M is a measurement, not a place.
  coordinates <- coordinates[, colnames(coordinates) != "M", drop = FALSE]
  mapped_sites(coordinates, isTRUE(crs$IsGeographic), crs$proj4string, crs$wkt)
}

sp_sites <- function(x) {
  need_package("sp", x, "locations")
  if (!inherits(x, c("SpatialPoints", "SpatialGrid"))) {
    refuse_shapes(paste("is of class", class(x)[1L]), "sp::coordinates()")
  }
  mapped_sites(sp::coordinates(x), isFALSE(sp::is.projected(x)), x@proj4string@projargs, comment(x@proj4string))
}

terra_sites <- function(x) {
  need_package("terra", x, "locations")
  if (inherits(x, "SpatRaster")) refuse_shapes("is a raster", "terra::as.points()")
  if (terra::nrow(x) == 0L) {
    return(new_sites(numeric()))
  }
  if (terra::geomtype(x) != "points") refuse_shapes(paste("holds", terra::geomtype(x)), "terra::centroids()")
  coordinates <- terra::crds(x)
  if (nrow(coordinates) != terra::nrow(x)) refuse_shapes("has several in one geometry", "terra::centroids()")
  wkt <- terra::crs(x)
  mapped_sites(coordinates, nzchar(wkt) && terra::is.lonlat(x), terra::crs(x, proj = TRUE), wkt)
}

refuse_shapes <- function(found, remedy) {
  abort("`locations` must be points, but ", found, ". Take a point for each shape, for instance with ", remedy, ".")
}

# The names in PROJ's strings of the units that maps use, and their names in the units package.
projection_units <- c(m = "m", km = "km", ft = "ft", "us-ft" = "US_survey_foot", mi = "mi", yd = "yd")

# `proj` and `wkt` are the two ways of writing the coordinate reference system. Either may be NULL.
mapped_sites <- function(coordinates, lonlat, proj, wkt) {
  if (lonlat) {
    if (any(grepl("UNIT\\[\"(grad|gon|radian)", wkt, ignore.case = TRUE))) {
      abort("`locations` are angles in another unit than degrees. Transform them to EPSG:4326.")
    }
    return(new_sites(coordinates, lonlat = TRUE))
  }
  unit <- projection_units[sub(".*\\+units=(\\S+).*", "\\1", proj)]
  new_sites(scale_heights(coordinates, height_ratio(proj)), unit = if (length(unit) == 1L && !is.na(unit)) unit[[1L]])
}

metres_in <- c(
  m = 1, km = 1000, dm = 0.1, cm = 0.01, mm = 0.001, ft = 0.3048, "us-ft" = 1200 / 3937, mi = 1609.344, yd = 0.9144,
  fath = 1.8288
)

# The length of an axis's unit. Heights without a unit of their own are in that of the map, or in metres on a sphere.
axis_metres <- function(proj, vertical = FALSE) {
  words <- unlist(strsplit(as.character(proj), " ", fixed = TRUE))
  setting <- function(...) sub(".*=", "", grep(paste0("^\\+", ..., "="), words, value = TRUE))
  stated <- function(prefix) c(metres_in[setting(prefix, "units")], as.double(setting(prefix, "to_meter")))
  stats::na.omit(c(if (vertical) stated("v"), stated(""), 1))[[1L]]
}

# What turns heights into the unit of the map.
height_ratio <- function(proj) {
  axis_metres(proj, vertical = TRUE) / axis_metres(proj)
}

scale_heights <- function(coordinates, ratio) {
  if (ncol(coordinates) == 3L) coordinates[, 3L] <- coordinates[, 3L] * ratio
  coordinates
}

# Two named columns. A height that all sites share says nothing.
as_degrees <- function(x) {
  if (NCOL(x) == 3L && all(x[, 3L] == x[1L, 3L])) x <- x[, 1:2, drop = FALSE]
  if (NCOL(x) != 2L) {
    abort(
      "`locations` on the sphere must have a longitude and a latitude alone, but have ", NCOL(x), " coordinates. ",
      "Drop the heights with sf::st_zm(), or multiply by a spec of the heights."
    )
  }
  outside <- cbind(abs(x[, 1L]) > 360, abs(x[, 2L]) > 90)
  if (any(outside)) {
    remedy <- "Put longitude first, and check the coordinate reference system."
    refuse_entry(x, outside, "locations", "degrees of longitude and latitude", remedy)
  }
  if (!identical(colnames(x), c("longitude", "latitude"))) colnames(x) <- c("longitude", "latitude")
  x
}

# Positions in space, in km. cospi() and sinpi() are exact at the poles and the date line, so repeats stay repeats.
sphere_points <- function(degrees) {
  east <- as.vector(degrees[, 1L]) / 180
  north <- as.vector(degrees[, 2L]) / 180
  earth_radius_km * cbind(cospi(north) * cospi(east), cospi(north) * sinpi(east), sinpi(north))
}
