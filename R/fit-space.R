# The optimiser's view of the parameters: a vector `w` in a box, in which a change of 1 is a large one whatever the
# units of the data. It holds the regression coefficients, the family's coordinates and the covariance's, in that order.

# A coordinate maps [lower, upper] onto the values of one parameter. `limits` are those of the parameter that bears its
# name, for intervals.
any_number <- function(unit) {
  list(kind = "linear", unit = unit, lower = -Inf, upper = Inf, limits = c(-Inf, Inf))
}

positive <- function(unit, least = 1e-12, most = 1e12, limits = c(0, Inf)) {
  list(kind = "log", unit = unit, lower = log(least), upper = log(most), limits = limits)
}

# Logarithmic far from zero and linear near it, so that zero can be reached and left.
zero_or_more <- function(unit) {
  list(kind = "log1p", unit = 0.02 * unit, lower = 0, upper = 25, limits = c(0, Inf))
}

# A number with bounds that can be reached and left. `start` gives its scale. A bound that is far off by that scale
# would only slow the climb, so the coordinate is then linear.
bounded_number <- function(start, lower, upper) {
  unit <- if (start == 0) min(upper - lower, 1) else abs(start)
  distances <- c(start - lower, upper - start)
  near <- distances < 100 * unit
  coordinate <- if (all(near)) {
    between(lower, upper, closed = TRUE, reach = 6)
  } else if (any(near)) {
    unit <- 0.02 * (if (distances[near] > 0) distances[near] else unit) * c(1, -1)[near]
    most <- min(log1p((upper - lower) / abs(unit)), 25)
    list(kind = "log1p", unit = unit, origin = c(lower, upper)[near], lower = 0, upper = most)
  } else {
    list(kind = "linear", unit = unit, lower = lower / unit, upper = upper / unit)
  }
  replace(coordinate, "limits", list(c(lower, upper)))
}

# Logistic. The ends of a `closed` interval can be reached and left; those of an open one are missed by the share `shy`.
# At the upper end it is the parameter `upper_name`, if given, that is on its boundary. Within exp(-reach) of an end
# the coordinate is linear.
between <- function(from, to, closed = FALSE, limits = c(from, to), upper_name = NULL, reach = 12, shy = 1e-6) {
  force(limits)
  margin <- if (closed) 0 else shy * (to - from)
  list(
    kind = "logit", from = from + margin, to = to - margin, lower = -reach, upper = reach, limits = limits,
    upper_name = upper_name
  )
}

# A list with the same coordinate for each of `names`.
each_of <- function(names, coordinate) {
  stats::setNames(rep(list(coordinate), length(names)), names)
}

from_coordinate <- function(coordinate, u) {
  switch(coordinate$kind,
    linear = coordinate$unit * u,
    log = coordinate$unit * exp(u),
    log1p = sum(coordinate$origin) + coordinate$unit * expm1(u),
    logit = {
      ends <- stats::plogis(c(coordinate$lower, coordinate$upper))
      coordinate$from + (coordinate$to - coordinate$from) * (stats::plogis(u) - ends[1L]) / (ends[2L] - ends[1L])
    }
  )
}

# NaN for a value outside the coordinate's limits.
to_coordinate <- function(coordinate, x) {
  u <- suppressWarnings(switch(coordinate$kind,
    linear = x / coordinate$unit,
    log = if (isTRUE(x > 0)) log(x / coordinate$unit) else NaN,
    log1p = {
      units <- (x - sum(coordinate$origin)) / coordinate$unit
      if (isTRUE(units >= 0)) log1p(units) else NaN
    },
    logit = {
      ends <- stats::plogis(c(coordinate$lower, coordinate$upper))
      share <- (x - coordinate$from) / (coordinate$to - coordinate$from)
      if (isTRUE(share >= 0 && share <= 1)) stats::qlogis(ends[1L] + share * (ends[2L] - ends[1L])) else NaN
    }
  ))
  min(max(u, coordinate$lower), coordinate$upper)
}

# The coefficients are measured from `beta`, along orthonormal combinations of the design's columns, in units of the
# errors' standard deviation. An ordinal model's first threshold is an intercept, and is combined with them.
new_space <- function(model, beta) {
  x <- without_correlation(model)$design$x
  margin <- family_methods(model$family)$coordinates(model$family)
  cov <- cov_methods(model$cov)$coordinates(model$cov)
  coordinates <- c(each_of(colnames(x), any_number(1)), margin, cov)
  if (!model$columns$intercept) x <- cbind(x, -1)
  basis <- diag(length(coordinates))
  if (ncol(x) > 0L) {
    root <- triangular_root(x)
    linear <- seq_len(ncol(x))
    basis[linear, linear] <- backsolve(root * sign(diag(root)), diag(sqrt(nrow(x) * model$cov$scale), ncol(x)))
  }
  slopes <- seq_along(beta)
  edges <- along_edges(model, beta, basis[slopes, slopes, drop = FALSE])
  basis[slopes, slopes] <- edges$basis
  list(
    coordinates = coordinates, basis = basis, origin = c(unname(beta), numeric(length(margin) + length(cov))),
    part = rep(c("beta", "margin", "cov"), c(length(beta), length(margin), length(cov))),
    lower = replace(unname(vapply(coordinates, `[[`, 0, "lower")), slopes, edges$lower),
    upper = unname(vapply(coordinates, `[[`, 0, "upper"))
  )
}

# Those that are combined, and so move only the linear predictor.
linear_coordinates <- function(model) {
  seq_len(ncol(model$design$x) + !model$columns$intercept)
}

# The coordinates one by one, before the coefficients are combined.
unmix <- function(space, w) {
  space$origin + as.vector(space$basis %*% w)
}

# list(beta, margin, cov): every parameter on its natural scale.
decode_values <- function(model, u) {
  space <- model$space
  free <- stats::setNames(u, names(space$coordinates))
  for (j in which(space$part != "beta")) free[j] <- from_coordinate(space$coordinates[[j]], u[j])
  list(
    beta = free[space$part == "beta"],
    margin = family_methods(model$family)$decode(model$family, free[space$part == "margin"]),
    cov = cov_methods(model$cov)$decode(model$cov, free[space$part == "cov"])
  )
}

values_at <- function(model, w) {
  decode_values(model, unmix(model$space, w))
}

# The reverse of values_at(). Values that no `w` gives leave a NaN.
encode_values <- function(model, values) {
  space <- model$space
  names_in <- function(part) names(space$coordinates)[space$part == part]
  free <- c(
    values$beta, family_methods(model$family)$encode(model$family, values$margin)[names_in("margin")],
    cov_methods(model$cov)$encode(model$cov, values$cov)[names_in("cov")]
  )
  u <- vapply(seq_along(free), function(j) to_coordinate(space$coordinates[[j]], free[[j]]), 0)
  if (anyNA(u) || length(u) == 0L) {
    return(u)
  }
  u <- u - space$origin
  linear <- linear_coordinates(model)
  if (any(u[linear] != 0)) u[linear] <- solve(space$basis[linear, linear], u[linear], tol = 0)
  pmax(u, space$lower)
}

# One vector, in the order of coef(fit, "all"). A dispersion counts with the covariance.
flatten_values <- function(model, values) {
  all <- if (is.null(model$family$levels)) values[c("beta", "cov", "margin")] else values[c("beta", "margin", "cov")]
  all <- do.call(c, unname(all))
  stats::setNames(all, make.unique(as.character(names(all))))
}

# The derivatives of flatten_values() in `w`. Those of the coefficients are known.
natural_jacobian <- function(model, w) {
  space <- model$space
  u <- unmix(space, w)
  flat <- function(u) flatten_values(model, decode_values(model, u))
  size <- length(flat(u))
  column <- function(j) {
    if (space$part[j] == "beta") as.double(seq_len(size) == j) else central_difference(flat, u, j, space)
  }
  matrix(vapply(seq_along(u), column, numeric(size)), size) %*% space$basis
}

# For functions that are cheap and smooth to rounding. It is one-sided on a boundary.
central_difference <- function(f, u, j, space) {
  ends <- c(max(u[j] - 1e-5, space$lower[j]), min(u[j] + 1e-5, space$upper[j]))
  (f(replace(u, j, ends[2L])) - f(replace(u, j, ends[1L]))) / (ends[2L] - ends[1L])
}

is_on_boundary <- function(space, w) {
  w <= space$lower | w >= space$upper
}
