# The one matrix that all of a model's groups see, and how it changes with the covariance's coordinates.

# The fields of a request that say where each row is, and the matrix's `shape`.
place_rows <- function(model) {
  sites <- model$design$sites
  group <- match(sites$group, unique(sites$group))
  placed <- cov_methods(model$cov)$place(model$cov, sites, group)
  list(
    shape = placed$shape, group = as.double(group), coordinate = as.double(placed$coordinate),
    spans = rep_len(as.double(placed$spans), max(group))
  )
}

# The fields of a request that describe the matrix.
model_matrix <- function(cov, shape, values) {
  matrix <- cov_methods(cov)$matrix(cov, shape, values)
  role <- names(matrix)
  list(matrix = as_core_matrix(matrix[[1L]], role), role = role, precision = role == "precision")
}

# For each of the covariance's coordinates, the matrices a little ahead of `w` and a little behind, in `sides`, and
# their `distances` from it. A side that is out of bounds or not valid is the `centre` itself. The steps are a hundredth
# of a standard error by this `curvature`: long enough that rounding does not matter.
matrix_directions <- function(model, shape, w, centre, curvature) {
  space <- model$space
  own <- which(space$part == "cov")
  steps <- pmin(pmax(0.01 / sqrt(abs(curvature[own])), 1e-6), 1e-3)
  ends <- rbind(pmin(w[own] + steps, space$upper[own]), pmax(w[own] - steps, space$lower[own]))
  free <- unlist(Map(from_coordinate, space$coordinates[own], w[own]))
  moved <- Map(from_coordinate, space$coordinates[own], split(ends, col(ends)))
  at_once <- cov_methods(model$cov)$sides
  sides <- if (is.null(at_once)) {
    each_side(model$cov, shape, free, moved, centre)
  } else {
    at_once(model$cov, shape, free, moved)
  }
  failed <- vapply(sides, is.null, NA)
  distances <- abs(ends - rep(w[own], each = 2L)) * !failed
  if (any(colSums(distances) == 0)) refuse_isolated(model, w, own[colSums(distances) == 0][1L])
  list(sides = replace(sides, failed, list(centre$matrix)), distances = as.vector(distances))
}

# `moved` has two other values for each of the `free` ones.
each_side <- function(cov, shape, free, moved, centre) {
  decode <- cov_methods(cov)$decode
  side <- function(j, value) {
    found <- attempt(model_matrix(cov, shape, decode(cov, replace(free, j, value))))
    if (identical(found$role, centre$role)) found$matrix
  }
  Map(side, rep(seq_along(free), each = 2L), unlist(moved, use.names = FALSE))
}

refuse_isolated <- function(model, w, j) {
  abort(
    "The likelihood does not exist on either side of a value of `", names(model$space$coordinates)[j], "`. ",
    singular_cause(model, values_at(model, w))
  )
}

# The derivatives of the numbers in which the core gives a matrix's gradient, with a column for each direction. NULL if
# a direction changes anything else, such as the sites or the pattern of a sparse matrix.
direction_slopes <- function(centre, directions) {
  numbers <- function(fields) if (is.null(fields$values)) unlist(spec_parameters(fields)) else as.vector(fields$values)
  if (!all(vapply(directions$sides, function(side) identical(matrix_frame(side), matrix_frame(centre)), NA))) {
    return(NULL)
  }
  sides <- matrix(unlist(lapply(directions$sides, numbers), use.names = FALSE), ncol = length(directions$sides))
  widths <- colSums(matrix(directions$distances, 2L))
  (sides[, c(TRUE, FALSE), drop = FALSE] - sides[, c(FALSE, TRUE), drop = FALSE]) / rep(widths, each = nrow(sides))
}

# All of a matrix but those numbers.
matrix_frame <- function(fields) {
  if (!is.null(fields$terms)) {
    return(c(fields$kind, lapply(fields$terms, matrix_frame)))
  }
  c(fields[c("kind", "p", "i", "locations", "correlation")], lengths(spec_parameters(fields)))
}

# The logs of a matrix's ranges, less the first. They decide which sites are a map's neighbours.
range_ratios <- function(fields) {
  ranges <- function(fields) c(if (!is.matrix(fields$range)) fields$range, unlist(lapply(fields$terms, ranges)))
  logs <- log(as.double(ranges(fields)))
  logs - logs[1L]
}
