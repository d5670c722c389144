# From the top of the approximate likelihood to that of the true one. The gap between them is smooth, so the
# approximation's information serves for Newton's method, and a step or two is enough.

# The Monte Carlo error allowed in the estimates: a standard deviation, in standard errors, summed in squares over all
# directions. It is itself estimated, so it stays well short of the tenth that is promised.
allowed_noise <- 0.05

# The error at which the reported likelihood aims.
reported_error <- 0.02

# Gives `w`, `converged`, the `draws` of the last gradient, and `noise`, the covariance that Monte Carlo adds to `w`.
# Under Monte Carlo it also gives the draws that would be `enough` for the reported likelihood.
finish <- function(model, run, top, tolerance) {
  space <- model$space
  held <- flat_coordinates(top$information, !is_on_boundary(space, top$point$w)) | is_on_plateau(space, top)
  information <- make_definite(top$information)
  measure <- function(w, draws, seed = 0) true_point(model, run, w, top$point, draws, seed)
  point <- if (isTRUE(top$point$exact) || length(held) == 0L) {
    c(top$point[c("w", "value", "gradient")], list(error = 0, draws = 1536, spread = 0 * information))
  } else {
    pilot_point(model, run, function(draws, seed) measure(top$point$w, draws, seed))
  }
  enough <- point$enough
  step <- newton_step(space, point, information, held)
  noise <- noise_of_one_draw(point$spread, information, step$free)
  draws <- enough_draws(model, run, point$draws, noise$size)
  near <- max(if (noise$size == 0) 0.05 else 0.25, tolerance)
  converged <- step$length < near && draws == point$draws
  for (round in seq_len(12L)) {
    if (converged) break
    after <- step_toward(point, step$to, function(w) measure(w, draws))
    if (is.null(after)) break
    # The pilot's draws are not those of the later points.
    if (round > 1L || noise$size == 0) information <- update_information(information, point, after)
    before <- step$length
    point <- after
    step <- newton_step(space, point, information, held)
    # A step leaves undone a small part of its length: about the part that the one before it left.
    converged <- step$length * min(1, 5 * step$length / max(before, near)) < near
  }
  list(
    w = if (converged) step$to else point$w, converged = converged, draws = draws, noise = noise$covariance / draws,
    enough = enough
  )
}

# On a limit that stands for zero or infinity, the gradient is rounding and says nothing of which way to go.
is_on_plateau <- function(space, top) {
  is_on_boundary(space, top$point$w) & abs(diag(top$information)) < 0.05 & abs(top$point$gradient) < 0.01
}

# The point at `w`, or nearer to `from` if the likelihood there is missing or clearly lower.
step_toward <- function(from, w, measure) {
  for (trial in seq_len(5L)) {
    point <- attempt(measure(w))
    if (isTRUE(point$value > from$value - point$error - from$error - 1e-4)) {
      return(point)
    }
    w <- (w + from$w) / 2
  }
  NULL
}

# The true likelihood and its gradient. Every step has the same draws.
true_point <- function(model, run, w, from, draws, seed) {
  first_seed <- if (is.null(run$control$seed)) default_seed else run$control$seed
  seed <- (first_seed + seed * 1000003) %% 2^53
  run$control[c("draws", "seed", "tol")] <- list(draws, seed, 1e-4 / count_groups(model))
  # A map's bias is mostly a constant, and measuring it would cost several times as much as the gradient.
  true_objective(model, run, bias = Inf)$at(w, from)[c("w", "value", "error", "gradient", "method")]
}

# The first true point. Under Monte Carlo it is the mean of independent replicates, whose `spread` is the covariance of
# a gradient from one draw. On a large problem each is so costly that two must do.
pilot_point <- function(model, run, measure) {
  count <- min(max(round(6000 / nrow(model$response)), 2L), 6L)
  draws <- if (is.null(run$control$draws)) 512 else max(ceiling(run$control$draws / count), 32)
  point <- c(measure(draws, 1L), draws = count * draws)
  if (point$method != "montecarlo") {
    return(c(point, list(spread = 0 * diag(length(point$w)))))
  }
  points <- c(list(point), lapply(2:count, measure, draws = draws))
  gradients <- do.call(rbind, lapply(points, `[[`, "gradient"))
  utils::modifyList(point, list(
    value = mean(vapply(points, `[[`, 0, "value")), gradient = colMeans(gradients),
    spread = draws * stats::cov(gradients), enough = draws * (point$error / reported_error)^2
  ))
}

# What the gradient's `spread` does to Newton's step: its `covariance`, and its `size` in standard errors.
noise_of_one_draw <- function(spread, information, free) {
  if (all(spread == 0)) {
    return(list(covariance = spread, size = 0))
  }
  inverse <- 0 * information
  inverse[free, free] <- invert(information[free, free, drop = FALSE])
  list(covariance = inverse %*% spread %*% inverse, size = sqrt(sum(inverse * spread)))
}

enough_draws <- function(model, run, draws, size) {
  needed <- (size / allowed_noise)^2
  if (needed <= draws || !is.null(run$control$draws)) {
    return(draws)
  }
  max(min(2^ceiling(log2(needed)), 2^floor(log2(2e8 / nrow(model$response))), 2^18), draws)
}

count_groups <- function(model) {
  sum(vapply(model$layout, `[[`, 0L, "count"))
}

# The true likelihood with about `enough` draws, unless the user has chosen. It takes more while they cost little beside
# the fit, and fewer where they would take longer than it.
reported_objective <- function(model, run, enough = NULL) {
  affordable <- c(4e6, 1.2e8) / nrow(model$response)
  draws <- 2^ceiling(log2(min(max(2 * enough, affordable[1L], 1024), max(affordable[2L] / 2, 1024), 32768)))
  if (is.null(run$control$draws)) run$control$draws <- draws
  bias <- min(reported_error, 0.3 * run$control$tol)
  if (is.null(run$control$tol)) run$control$tol <- 1e-6 / count_groups(model)
  true_objective(model, run, bias)
}
