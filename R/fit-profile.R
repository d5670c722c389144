# Profile likelihood intervals.
#
# A parameter is seldom one of the optimiser's coordinates, so it is not held fixed but pulled toward a target by a
# spring. Wherever it comes to rest, the others are at their best for that value, which is a point of the profile. The
# climb is on the approximate likelihood, tilted to have the true one's top, and each point's height is the true one.

profile_intervals <- function(fit, rows, level) {
  run <- new_run(fit$method, fit$control)
  on.exit(run$monitor$clear())
  run$monitor$stage("profiling")
  surface <- profile_surface(fit, run)
  ends <- function(row) {
    if (fit$parameters$status[row] == "fixed") {
      return(rep(fit$parameters$estimate[row], 2L))
    }
    path <- profile_path(fit, surface, row)
    vapply(c(-1, 1), function(side) profile_end(path, side, stats::qnorm((1 + level) / 2)), 0)
  }
  t(vapply(rows, ends, numeric(2L)))
}

profile_surface <- function(fit, run) {
  model <- fit$model
  objective <- approximate_objective(model, run)
  information <- make_definite(fit$optimum$information)
  top <- objective$at(fit$optimum$w, list(curvature = diag(information)), accuracy = 1e-3)
  run$control[c("draws", "tol")] <- list(fit$optimum$draws, 1e-3 / count_groups(model))
  true <- if (isTRUE(top$exact)) objective else true_objective(model, run, bias = Inf)
  height <- true$at(top$w, wants = "value")$value
  list(
    objective = objective, information = information, top = top,
    tilt = -top$gradient * !is_on_boundary(model$space, top$w),
    fall = function(w) max(height - height_at(true, w), 0)
  )
}

# `rest(target, from)` gives the point where the spring comes to rest, with the parameter's `value` and `root`, the
# square root of the likelihood ratio statistic. `target` is in rough standard errors from the estimate.
profile_path <- function(fit, surface, row) {
  model <- fit$model
  parameter <- fit$parameters[row, ]
  slopes <- function(w) natural_jacobian(model, w)[row, ]
  value <- function(w) flatten_values(model, values_at(model, w))[[row]]
  at_top <- slopes(surface$top$w)
  # The added diagonal keeps a flat coordinate from giving a scale of no use.
  guarded <- surface$information + diag(0.25 * is.finite(model$space$lower), length(at_top))
  se <- sqrt(sum(at_top * invert(guarded) %*% at_top))
  # A variance or a range is measured on a scale that is linear near zero and logarithmic far from it.
  logarithmic <- parameter$lowest == 0 && parameter$highest == Inf
  size <- parameter$estimate + se
  place <- function(x) if (logarithmic) size / se * log((x + se) / size) else (x - parameter$estimate) / se
  place_slopes <- function(w) slopes(w) / se * if (logarithmic) size / (value(w) + se) else 1
  rest <- function(target, from) {
    w <- pull(surface, from, function(w) place(value(w)) - target, place_slopes)
    list(target = target, w = w, value = value(w), root = sqrt(2 * surface$fall(w)))
  }
  list(
    rest = rest, start = list(target = 0, w = surface$top$w, value = parameter$estimate, root = 0),
    limits = c(parameter$lowest, parameter$highest)
  )
}

pull <- function(surface, from, stretch, stretch_slopes) {
  stiffness <- 10
  at <- function(w, ...) {
    point <- surface$objective$at(w, ...)
    slopes <- stretch_slopes(w)
    point$value <- point$value + sum(surface$tilt * w) - stiffness * stretch(w)^2 / 2
    point$gradient <- point$gradient + surface$tilt - stiffness * stretch(w) * slopes
    point
  }
  objective <- replace(surface$objective, "at", list(at))
  information <- surface$information + stiffness * tcrossprod(stretch_slopes(from))
  climb(objective, at(from, surface$top), information, max(0.02, climb_tolerance(objective$model, FALSE)))$w
}

# Moves the target out until the root passes `cutoff`, and then closes in on it by interpolation.
profile_end <- function(path, side, cutoff) {
  inside <- path$start
  outside <- NULL
  target <- 1.1 * side * cutoff
  for (trial in seq_len(12L)) {
    point <- path$rest(target, inside$w)
    if (point$root < cutoff) inside <- point else outside <- point
    if (is.null(outside)) {
      if (abs(target) > 200) break
      target <- target * min(1.02 * cutoff / point$root, 3)
      next
    }
    share <- (cutoff - inside$root) / (outside$root - inside$root)
    if (abs(point$root - cutoff) < 0.03) break
    target <- inside$target + min(max(share, 0.1), 0.9) * (outside$target - inside$target)
  }
  if (is.null(outside)) path$limits[(side + 3) / 2] else inside$value + share * (outside$value - inside$value)
}
