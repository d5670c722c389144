# The observed information at the top of an objective.

# The `point` again, precisely, with the `information` there and Newton's `step` from it. Differences that are longer by
# some `coarseness` are cheaper, since they need less precise gradients.
measure_top <- function(objective, point, coarseness = 1) {
  step <- coarseness * hessian_step(objective$model)
  point <- objective$at(point$w, point, "information", step * hessian_accuracy)
  information <- information_at(objective, point, step)
  list(point = point, information = information, step = newton_step(objective$space, point, make_definite(information)))
}

# The length of a difference of gradients, in standard errors. A likelihood's skewness falls as the root of its rows, so
# the error of a one-sided difference stays at about a thousandth.
hessian_step <- function(model) {
  5e-4 * sqrt(max(nrow(model$response), 30))
}

# The error allowed in each gradient, as a share of that.
hessian_accuracy <- 5e-3

# Minus the Hessian, by differences of the gradient. Where the coefficients only shift the box, the objective's own
# information in them is that already. By symmetry, the costly derivatives in the covariance are needed only along the
# covariance's own coordinates.
information_at <- function(objective, point, step = hessian_step(objective$model)) {
  model <- objective$model
  part <- objective$space$part
  size <- length(part)
  is_given <- seq_len(size) %in% linear_coordinates(model) & model$family$additive & !is.null(point$information)
  known <- outer(part != "cov", part == "cov", `|`) & outer(is_given, !is_given, `|`)
  column <- function(j) {
    if (is_given[j]) {
      return(point$information[, j])
    }
    at <- function(w) objective$at(w, point, if (part[j] == "cov") "gradient" else "box", step * hessian_accuracy)
    moved <- step_aside(model, point$w, j, min(step / sqrt(max(point$curvature[j], 1e-4)), 0.05), at)
    (point$gradient - moved$gradient) / (moved$w[j] - point$w[j])
  }
  halves <- matrix(vapply(seq_len(size), column, numeric(size)), size) * known
  (halves + t(halves)) / (known + t(known))
}

# The point at distance `h` from `w` along coordinate j, on whichever side has a likelihood.
step_aside <- function(model, w, j, h, at) {
  sides <- w[j] + c(h, -h)
  for (side in sides[sides >= model$space$lower[j] & sides <= model$space$upper[j]]) {
    point <- attempt(at(replace(w, j, side)))
    if (!is.null(point)) {
      return(point)
    }
  }
  refuse_isolated(model, w, j)
}

# The coordinates along which the likelihood is flat or not concave, given the earlier ones: those whose standard error
# would be above 15.
flat_coordinates <- function(information, considered) {
  least <- 1 / 15^2
  root <- tryCatch(chol(information[considered, considered, drop = FALSE]), error = function(error) matrix(0))
  flat <- logical(length(considered))
  for (j in which(considered & any(diag(root)^2 < least))) {
    flat[j] <- information[j, j] < least
    if (!flat[j]) information <- information - tcrossprod(information[, j]) / information[j, j]
  }
  flat
}
