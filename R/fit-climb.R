# Maximises an objective in a box. Lengths are in standard errors, so the rules hold for any data and any units.

# Alternates a fresh information matrix with quasi-Newton steps, until the fresh one agrees that this is the top.
maximise <- function(objective, point, curvature) {
  for (round in seq_len(4L)) {
    tuned <- objective$tuned(point)
    top <- survey(tuned, point, curvature)
    if (top$distance < min(10 * tuned$step, 0.7) || round == 4L) break
    climbed <- ascend(tuned, top)
    point <- climbed$point
    curvature <- climbed$curvature
  }
  top
}

# The `point` with its gradient, the `information` there, the `distance` to the top, and the `step` of the differences.
survey <- function(objective, point, curvature) {
  point$gradient <- objective$gradient(point, curvature)
  information <- information_at(objective, point, curvature)
  distance <- newton_step(objective$space, point, make_definite(information))$length
  list(point = point, information = information, distance = distance, step = objective$step)
}

# From a survey to a `point` near the top, with the `curvature` there.
ascend <- function(objective, from, tolerance = objective$step) {
  information <- make_definite(from$information)
  point <- from$point
  # The survey's differences rested on a poorer curvature, which matters only near the top.
  if (from$distance < 1) point$gradient <- objective$gradient(point, diag(information))
  climbed <- climb(objective, point, information, tolerance)
  curvature <- diag(climbed$information)
  list(point = settle_on_limits(objective, climbed$point, curvature), curvature = curvature)
}

# BFGS from a point that has its gradient, until the next step would be shorter than `tolerance`.
climb <- function(objective, point, information, tolerance) {
  for (iteration in seq_len(30L + 2L * length(point$w))) {
    step <- newton_step(objective$space, point, information)
    if (step$length < tolerance) break
    higher <- search_line(objective, point, step, tolerance)
    if (is.null(higher)) break
    higher$gradient <- objective$gradient(higher, diag(information))
    information <- update_information(information, point, higher)
    point <- higher
  }
  list(point = point, information = information)
}

# Backtracks, by the top of a parabola, from a step that is too long or has no likelihood.
search_line <- function(objective, point, step, tolerance) {
  slope <- sum(point$gradient * (step$to - point$w))
  share <- 1
  for (trial in seq_len(if (step$length < 0.3) 3L else 12L)) {
    found <- attempt(objective$at(if (share == 1) step$to else point$w + share * (step$to - point$w)))
    gain <- if (is.null(found)) -Inf else found$value - point$value
    if (gain > 1e-4 * share * slope) {
      return(found)
    }
    share <- share * min(max(share * slope / (2 * (share * slope - gain)), 0.2), 0.5)
    if (!is.null(found) && share * step$length < 0.3 * tolerance) break
  }
  NULL
}

# Newton's step in the coordinates that are neither `held` nor pressed against a bound. Gives its end `to`, which is
# in the box, and the `length` of the step before it was shortened.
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
  list(to = ifelse(room <= share, edge, w + share * change), length = direction$length, free = free)
}

# No bounded coordinate moves by more than 2, which is a factor of 7 in a range: beyond that the parabola says little.
damped_direction <- function(gradient, information, free, bounded) {
  solved <- function(damping) {
    matrix <- (information + diag(damping * bounded, length(gradient)))[free, free, drop = FALSE]
    replace(numeric(length(gradient)), free, invert(matrix) %*% gradient[free])
  }
  direction <- solved(0)
  length <- sqrt(max(sum(direction * gradient), 0))
  damping <- 1e-4
  while (any(abs(direction[bounded]) > 2)) {
    direction <- solved(damping)
    damping <- 3 * damping
  }
  list(damped = direction, length = length)
}

# -Inf where there is no likelihood.
height_at <- function(objective, w) {
  c(attempt(objective$at(w, gradient = FALSE))$value, -Inf)[1L]
}

invert <- function(definite) {
  if (length(definite) == 0L) definite else chol2inv(chol(definite))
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
  parts <- eigen(information / size, symmetric = TRUE)
  parts$vectors %*% (pmax(abs(parts$values), 1e-6) * t(parts$vectors)) * size
}

# Minus the Hessian, by differences of the gradient. By symmetry, the costly derivatives in the covariance are needed
# only along the covariance's own coordinates, and then only on one side of the diagonal.
information_at <- function(objective, point, curvature) {
  space <- objective$space
  size <- length(point$w)
  known <- outer(seq_len(size), seq_len(size), function(i, j) space$part[i] != "cov" | i <= j)
  column <- function(j) {
    moved <- step_aside(objective$model, point$w, j, curvature[j], 3 * objective$step, objective$at)
    (point$gradient - objective$gradient(moved, curvature, known[, j])) / (moved$w[j] - point$w[j])
  }
  halves <- matrix(vapply(seq_len(size), column, numeric(size)), size) * known
  (halves + t(halves)) / (known + t(known))
}

# Where the likelihood levels off toward one end of a coordinate, as a range tends to zero, the climb stops anywhere on
# the plateau. This moves it to that end, so that the fit reports a boundary.
settle_on_limits <- function(objective, point, curvature) {
  space <- objective$space
  for (j in which(curvature < 0.05 & is.finite(space$lower) & !is_on_boundary(space, point$w))) {
    ends <- lapply(c(space$lower[j], space$upper[j]), function(end) attempt(objective$at(replace(point$w, j, end))))
    level <- Filter(function(end) isTRUE(end$value > point$value - 1e-5), ends)
    if (length(level) == 1L) point <- level[[1L]]
  }
  point
}

# The coordinates along which the likelihood is flat or not concave, given the earlier ones: those whose standard error
# would be above 15.
flat_coordinates <- function(information, considered) {
  flat <- logical(length(considered))
  for (j in which(considered)) {
    flat[j] <- information[j, j] < 1 / 15^2
    if (!flat[j]) information <- information - tcrossprod(information[, j]) / information[j, j]
  }
  flat
}
