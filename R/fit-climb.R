# Maximises an objective in a box. Lengths are in standard errors, so the rules hold for any data and any units.

# Alternates the Hessian with quasi-Newton steps, until the Hessian agrees that this is the top. Gives the `point`, the
# `information` there, and Newton's `step` from it.
maximise <- function(objective, point, tolerance) {
  for (round in seq_len(4L)) {
    top <- measure_top(objective, point)
    if (top$step$length < max(min(10 * tolerance, 0.3), tolerance) || round == 4L) break
    climbed <- climb(objective, top$point, make_definite(top$information), tolerance)
    point <- settle_on_limits(objective, climbed)
  }
  top
}

# From `w` to a point near the top. It stops early once `is_known(point)`.
ascend <- function(objective, w, from, tolerance, is_known = function(point) FALSE) {
  point <- objective$at(w, from, "information", 0.3)
  information <- if (is.null(point$information)) information_at(objective, point) else point$information
  climb(objective, point, make_definite(information), tolerance, is_known, scoring = TRUE)
}

# Steps from a point that has its gradient, until the next would be shorter than `tolerance`. BFGS updates the
# `information`. With `scoring`, each point far from the top brings the objective's own in its place.
climb <- function(objective, point, information, tolerance, is_known = function(point) FALSE, scoring = FALSE) {
  for (iteration in seq_len(60L + 2L * length(point$w))) {
    step <- newton_step(objective$space, point, information)
    if (step$length < tolerance || is_known(point)) break
    higher <- search_line(objective, point, step, tolerance, scoring && (step$length > 1 || step$is_cut))
    if (is.null(higher)) break
    if (!is.null(higher$information)) information <- make_definite(higher$information)
    if (is.null(higher$information) || step$length < 4) information <- update_information(information, point, higher)
    is_renewed <- objective$renew(higher$values)
    point <- if (is_renewed) objective$at(higher$w, higher, "gradient", 0.05 * step$length) else higher
  }
  c(point[names(point) != "information"], list(information = information, distance = step$length))
}

# Backtracks, by the top of a parabola, from a step that is too long or has no likelihood.
search_line <- function(objective, point, step, tolerance, with_information) {
  change <- step$to - point$w
  slope <- sum(point$gradient * change)
  wants <- if (with_information) "information" else "gradient"
  share <- 1
  for (trial in seq_len(if (step$length < 0.3) 4L else 12L)) {
    w <- if (share == 1) step$to else point$w + share * change
    found <- attempt(objective$at(w, point, wants, min(0.03 * share * step$length, 0.1 * sqrt(step$length))))
    gain <- if (is.null(found)) -Inf else found$value - point$value
    # Over a short step the slopes at both ends say more than the values, which an approximation leaves a little rough.
    if (abs(gain) < 0.01 && !isTRUE(point$exact)) gain <- share * (slope + sum(found$gradient * change)) / 2
    if (gain > 1e-4 * share * slope) {
      return(found)
    }
    share <- share * min(max(share * slope / (2 * (share * slope - gain)), 0.1), 0.5)
    if (!is.null(found) && share * step$length < 0.1 * tolerance) break
  }
  NULL
}

# Newton's step in the coordinates that are neither `held` nor pressed against a bound. Gives its end `to`, which is
# in the box, the `length` of the step before it was shortened, and whether it `is_cut` short.
newton_step <- function(space, point, information, held = FALSE) {
  w <- point$w
  outward <- function(direction) w <= space$lower & direction <= 0 | w >= space$upper & direction >= 0
  free <- !held & !outward(point$gradient)
  repeat {
    direction <- damped_direction(point$gradient, information, free, bounded = is.finite(space$lower))
    blocked <- free & outward(direction$damped)
    if (!any(blocked)) break
    free <- free & !blocked
  }
  change <- direction$damped
  edge <- ifelse(change > 0, space$upper, space$lower)
  room <- ifelse(change == 0, Inf, (edge - w) / change)
  share <- min(room, 1)
  to <- ifelse(room <= share, edge, w + share * change)
  list(to = to, length = direction$length, free = free, is_cut = share < 1 || direction$is_damped)
}

# No bounded coordinate moves by more than 2, which is a factor of 7 in a range: beyond that the parabola says little.
damped_direction <- function(gradient, information, free, bounded) {
  solved <- function(damping) {
    matrix <- (information + diag(damping * bounded, length(gradient)))[free, free, drop = FALSE]
    replace(numeric(length(gradient)), free, solve_definite(matrix, gradient[free]))
  }
  direction <- solved(0)
  length <- sqrt(max(sum(direction * gradient), 0))
  damping <- 0
  while (any(abs(direction[bounded]) > 2)) {
    longest <- which.max(abs(direction) * bounded)
    damping <- max(3 * damping, 0.1 * abs(gradient[longest]), 1e-8)
    direction <- solved(damping)
  }
  list(damped = direction, length = length, is_damped = damping > 0)
}

# -Inf where there is no likelihood.
height_at <- function(objective, w, from = NULL) {
  c(attempt(objective$at(w, from, "value"))$value, -Inf)[1L]
}

invert <- function(definite) {
  if (length(definite) == 0L) definite else chol2inv(chol(definite))
}

solve_definite <- function(definite, right) {
  if (length(right) == 0L) {
    return(right)
  }
  root <- chol(definite)
  backsolve(root, backsolve(root, right, transpose = TRUE))
}

# The BFGS update, with Powell's damping to keep the matrix definite where the objective is not concave.
update_information <- function(information, from, to) {
  step <- to$w - from$w
  change <- from$gradient - to$gradient
  expected <- as.vector(information %*% step)
  along <- sum(step * expected)
  if (!isTRUE(along > 0)) {
    return(information)
  }
  if (sum(step * change) < 0.2 * along) {
    share <- 0.8 * along / (along - sum(step * change))
    change <- share * change + (1 - share) * expected
  }
  make_definite(information - tcrossprod(expected) / along + tcrossprod(change) / sum(step * change))
}

# Turns each eigenvalue positive, and keeps it off zero.
make_definite <- function(information) {
  if (length(information) == 0L) {
    return(information)
  }
  size <- tcrossprod(sqrt(pmax(abs(diag(information)), 1)))
  scaled <- information / size
  if (!is.null(tryCatch(chol(scaled - diag(1e-6, nrow(scaled))), error = function(error) NULL))) {
    return(information)
  }
  parts <- eigen(scaled, symmetric = TRUE)
  parts$vectors %*% (pmax(abs(parts$values), 1e-6) * t(parts$vectors)) * size
}

# Where the likelihood levels off toward one end of a coordinate, as a range tends to zero, the climb stops anywhere on
# the plateau. This moves it to that end, so that the fit reports a boundary.
settle_on_limits <- function(objective, point) {
  space <- objective$space
  for (j in which(diag(point$information) < 0.05 & is.finite(space$lower) & !is_on_boundary(space, point$w))) {
    at <- function(w) attempt(objective$at(w, point, "value", 1e-3))
    height <- at(point$w)$value
    ends <- lapply(Filter(is.finite, c(space$lower[j], space$upper[j])), function(end) at(replace(point$w, j, end)))
    level <- Filter(function(end) isTRUE(end$value > height - 1e-5), ends)
    if (length(level) == 1L) point <- level[[1L]]
  }
  point
}
