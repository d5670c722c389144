# A model's log likelihood and its gradient, from the core.
#
# An objective has two functions. `at(w)` gives a point, list(w, value, ...), or signals a tmvn_error where there is
# no likelihood. `gradient(point, curvature, wanted)` gives its derivatives, of which only those `wanted` need be
# right. `curvature` is a guess at minus the second derivatives, which sets the steps of any differences.
# `tuned(point)` is the objective again, with steps long enough for the rounding near that point.

# `run` holds `method`, `control` and the `monitor`. With `approximate`, the likelihood is that of expectation
# propagation. `step` is the length of a difference, in standard errors.
new_objective <- function(model, run, approximate, step) {
  run$approximate <- approximate
  list(
    at = function(w, gradient = TRUE) likelihood_at(model, w, run, gradient),
    gradient = function(point, curvature, wanted = TRUE) {
      gradient <- box_gradient(model, point)
      for (j in which(model$space$part == "cov" & wanted)) {
        gradient[j] <- covariance_derivative(model, point, j, run, curvature[j], step)
      }
      gradient
    },
    tuned = function(point) {
      new_objective(model, run, approximate, max(step, min(8 * sqrt(rounding_at(model, point, run)), 0.5)))
    },
    model = model, space = model$space, step = step
  )
}

# A nearly singular matrix, as of close sites under a smooth kernel, makes the likelihood rough. This is a second
# difference over steps so short that nothing else is left in it.
rounding_at <- function(model, point, run) {
  space <- model$space
  inward <- 1e-8 * (space$part == "cov") * ifelse(point$w + 1 < space$upper, 1, -1)
  if (all(inward == 0)) {
    return(0)
  }
  moved <- lapply(1:2, function(k) attempt(likelihood_at(model, point$w + k * inward, run, FALSE))$value)
  max(abs(point$value - 2 * moved[[1L]] + moved[[2L]]) / 2, 0)
}

# NULL where there is no likelihood, so that a trial step can be shortened.
attempt <- function(call) {
  tryCatch(call, tmvn_error = function(error) NULL)
}

likelihood_at <- function(model, w, run, gradient) {
  values <- values_at(model, w)
  rows <- latent_box(model, values)
  n <- length(rows$eta)
  point <- list(
    w = w, values = values, rows = rows, value = sum(rows$correction), error = 0,
    slopes = list(lower = numeric(n), upper = numeric(n))
  )
  for (block in model$layout) {
    matrix <- cov_methods(model$cov)$matrix(model$cov, block$shape, values$cov)
    result <- block_likelihood(block, rows$box, matrix, run, gradient)
    point$value <- point$value + sum(result$log_probability)
    # Groups share their draws, so their errors need not cancel.
    point$error <- point$error + sum(result$error)
    point$unreliable <- any(point$unreliable, result$unreliable)
    point$methods <- union(point$methods, result$method)
    if (gradient) {
      point$slopes$lower[block$rows] <- result$gradient_lower[block$cells]
      point$slopes$upper[block$rows] <- result$gradient_upper[block$cells]
    }
  }
  run$monitor$count(run$approximate, point$value)
  if (identical(point$value, -Inf)) refuse_impossible()
  if (!is.finite(point$value + sum(point$slopes$lower, point$slopes$upper))) {
    abort("The likelihood cannot be computed. ", singular_cause(model, values))
  }
  point
}

block_likelihood <- function(block, box, matrix, run, gradient) {
  bounds <- lapply(block_box(block, box), if (block$count == 1L) as.vector else t)
  request <- new_request(
    "loglik", bounds$lower, bounds$upper, 0, matrix$sigma, matrix$precision, run$method, run$control
  )
  request$gradient <- gradient
  request$approximate <- run$approximate
  if (run$approximate) run_core(request) else run_request(request)
}

refuse_impossible <- function() {
  abort("The data are impossible under these parameters. Give other values as `start`, or fix fewer of them.")
}

# For the rows in use: `x`, `eta`, and the `box` of their latent values, which is the family's times `scale`.
latent_box <- function(model, values) {
  rows <- linear_predictor(model$cov, model$design, values)
  rows$scale <- latent_scale(model$cov, model$design$sites, values)
  box <- widened_box(model, rows$eta, values$margin)
  rows$correction <- box$correction
  rows$box <- lapply(box[c("lower", "upper")], `*`, rows$scale)
  if (model$family$discrete && !isTRUE(all(rows$box$lower < rows$box$upper))) refuse_impossible()
  rows
}

# A matrix that should be a correlation and is not stays as it is, and the bounds are stretched to it.
latent_scale <- function(cov, sites, values) {
  if (isTRUE(cov$rescaled)) sqrt(pmax(cov_methods(cov)$variances(cov, sites, values$cov), 0)) else 1
}

# The derivatives in the coefficients and the family's parameters, which move only the box: the core's derivatives in
# the bounds, by the chain rule. Those in the covariance's coordinates are left at zero.
box_gradient <- function(model, point) {
  space <- model$space
  rows <- point$rows
  bounds <- function(eta, margin) unlist(widened_box(model, eta, margin), use.names = FALSE)
  slopes <- c(point$slopes$lower * rows$scale, point$slopes$upper * rows$scale, rep(1, length(rows$eta)))
  by_row <- function(change) {
    change <- replace(change, !is.finite(change), 0) * slopes
    rowSums(matrix(change, ncol = 3L))
  }
  in_eta <- if (model$family$additive) {
    rep(c(-1, -1, 0), each = length(rows$eta))
  } else {
    h <- predictor_step(model$family, rows$eta)
    (bounds(rows$eta + h, point$values$margin) - bounds(rows$eta - h, point$values$margin)) / (2 * h)
  }
  gradient <- numeric(length(point$w))
  gradient[space$part == "beta"] <- crossprod(rows$x, by_row(in_eta))
  moved <- function(u) bounds(rows$eta, decode_values(model, u)$margin)
  for (j in which(space$part == "margin")) {
    gradient[j] <- sum(by_row(central_difference(moved, unmix(space, point$w), j, space)))
  }
  as.vector(crossprod(space$basis, gradient))
}

# The derivative in one coordinate of the covariance, for one more likelihood: a one-sided difference, less the part
# that the curvature explains. The coordinate may move the box too, through a lag or a rescaling.
covariance_derivative <- function(model, point, j, run, curvature, step) {
  moved <- step_aside(model, point$w, j, curvature, step, function(w) likelihood_at(model, w, run, FALSE))
  h <- moved$w[j] - point$w[j]
  (moved$value - point$value) / h + curvature * h / 2
}

# The point `step` standard errors from `w` along coordinate j, on whichever side has a likelihood.
step_aside <- function(model, w, j, curvature, step, at) {
  space <- model$space
  h <- min(step / sqrt(max(curvature, 0.01)), 0.2)
  sides <- w[j] + c(h, -h)
  for (side in sides[sides >= space$lower[j] & sides <= space$upper[j]]) {
    point <- attempt(at(replace(w, j, side)))
    if (!is.null(point)) {
      return(point)
    }
  }
  abort(
    "The likelihood does not exist on either side of a value of `", names(space$coordinates)[j], "`. ",
    singular_cause(model, values_at(model, w))
  )
}
