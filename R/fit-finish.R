# From the top of the approximate likelihood to that of the true one. The gap between them is smooth, so the
# approximation's information serves for Newton's method, and a step or two is enough.

# The Monte Carlo error allowed in each coordinate: a standard deviation, in standard errors. It is itself estimated, so
# it stays short of the tenth that is promised.
allowed_noise <- 0.07

# The error at which the reported likelihood aims.
reported_error <- 0.02

# Where nothing is censored, only a map's neighbours make the approximation inexact, and this many leave no bias to
# speak of in the gradient.
finishing_neighbors <- 90

# Gives `w`, `converged`, the `draws` of the last gradient, and `noise`, the covariance that Monte Carlo adds to `w`.
# Under Monte Carlo it also gives the draws that would be `enough` for the reported likelihood.
finish <- function(model, run, top) {
  space <- model$space
  held <- flat_coordinates(top$information, !is_on_boundary(space, top$point$w)) | is_on_plateau(space, top)
  information <- make_definite(top$information)
  step <- newton_step(space, top$point, information, held)
  before <- 0
  # A step leaves undone a small part of its length: about the part that the one before it left.
  is_last <- function(length, near) length * min(1, 5 * length / max(before, near)) < near
  measure <- function(w) {
    point <- true_point(model, run, w, top$point, function(point) {
      step <- newton_step(space, point, information, held)
      noise <- noise_in_step(point$spread, information, step$free)
      c(noise, is_wanted = is_last(beyond_noise(step, noise$noise, information), near_enough(model, TRUE)))
    })
    c(point, near = near_enough(model, point$size > 0))
  }
  point <- if (isTRUE(top$point$exact) || length(held) == 0L) {
    c(top$point[c("w", "value", "gradient")], list(error = 0, noise = 0 * information, size = 0, near = 0.05))
  } else {
    measure(if (step$length < 1) step$to else top$point$w)
  }
  for (round in 0:12) {
    step <- newton_step(space, point, information, held)
    step$length <- beyond_noise(step, point$noise, information)
    converged <- is_last(step$length, point$near)
    after <- if (!converged && round < 12L) step_toward(point, step$to, measure)
    if (is.null(after)) break
    if (step$length > 5 * (point$size + after$size)) information <- update_information(information, point, after)
    before <- step$length
    point <- after
  }
  list(
    w = if (converged) step$to else point$w, converged = converged, draws = point$draws, noise = point$noise,
    enough = point$enough
  )
}

# A step's length, less what its `noise` would give it even at the top.
beyond_noise <- function(step, noise, information) {
  sqrt(max(step$length^2 - 2 * sum(noise * information), 0))
}

# The longest step, in standard errors, that need not be checked. Many rows make the likelihood nearly a parabola.
near_enough <- function(model, is_sampled) {
  if (nrow(model$response) > 2000L) 0.5 else if (is_sampled) 0.25 else 0.05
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

# The true likelihood and its gradient, with the `noise` that Monte Carlo gives Newton's step and its `size`. The mean
# of independent replicates grows until `judge(point)` finds that small, or finds that the step is not the last.
true_point <- function(model, run, w, from, judge) {
  rows <- nrow(model$response)
  count <- min(max(round(6000 / rows), 2L), 6L)
  draws <- if (is.null(run$control$draws)) 512 else max(ceiling(run$control$draws / count), 32)
  replicates <- list(true_replicate(model, run, w, from, draws, 1L))
  if (!identical(replicates[[1L]]$method, "montecarlo")) {
    return(c(replicates[[1L]], list(noise = 0 * diag(length(w)), size = 0)))
  }
  most <- if (is.null(run$control$draws)) min(2e8 / rows, 2^18) else 0
  repeat {
    replicates <- c(replicates, list(true_replicate(model, run, w, from, draws, length(replicates) + 1L)))
    if (length(replicates) < count) next
    point <- pool_replicates(replicates)
    point <- c(point, judge(point))
    lacking <- point$draws * ((point$size / allowed_noise)^2 - 1)
    if (lacking <= 0 || !point$is_wanted || point$draws + 512 > most) {
      return(point)
    }
    # The spread is still rough, so the draws grow at most fourfold at a time.
    draws <- 512 * min(ceiling(min(lacking, 3 * point$draws) / 512), floor((most - point$draws) / 512))
  }
}

# Its `error` is only the part that another seed would change.
true_replicate <- function(model, run, w, from, draws, number) {
  first_seed <- if (is.null(run$control$seed)) default_seed else run$control$seed
  run$control[c("draws", "seed", "tol")] <- list(draws, (first_seed + number * 1000003) %% 2^53, 1e-4 / count_groups(model))
  # A map's bias is mostly a constant, and measuring it would cost several times as much as the gradient.
  objective <- if (is_all_observed(model)) {
    approximate_objective(model, run, finishing_neighbors)
  } else {
    true_objective(model, run, bias = Inf)
  }
  point <- objective$at(w, from)
  c(point[c("w", "value", "gradient")], list(method = point$method, error = sum(point$error - point$bias), draws = draws))
}

# Their mean, with the covariance of its gradient as `spread`.
pool_replicates <- function(replicates) {
  field <- function(name) vapply(replicates, `[[`, 0, name)
  shares <- field("draws") / sum(field("draws"))
  gradients <- do.call(rbind, lapply(replicates, `[[`, "gradient"))
  gradient <- colSums(shares * gradients)
  last <- replicates[[length(replicates)]]
  list(
    w = last$w, value = sum(shares * field("value")), error = sqrt(sum((shares * field("error"))^2)), gradient = gradient,
    spread = crossprod(sqrt(shares) * sweep(gradients, 2L, gradient)) / (length(shares) - 1L), draws = sum(field("draws")),
    enough = last$draws * (last$error / reported_error)^2
  )
}

# What the gradient's `spread` does to Newton's step: its covariance, and its greatest size in standard errors.
noise_in_step <- function(spread, information, free) {
  inverse <- 0 * information
  inverse[free, free] <- invert(information[free, free, drop = FALSE])
  noise <- inverse %*% spread %*% inverse
  list(noise = noise, size = sqrt(max(diag(noise)[free] / diag(inverse)[free], 0)))
}

count_groups <- function(model) {
  sum(vapply(model$layout, `[[`, 0L, "count"))
}

# The true likelihood with about `enough` draws, unless the user has chosen. It takes more while they cost little beside
# the fit, and fewer where they would take longer than it.
reported_objective <- function(model, run, enough = NULL) {
  affordable <- c(4e6, 6e7) / nrow(model$response)
  draws <- 2^ceiling(log2(max(min(max(enough, affordable[1L]), affordable[2L], 32768), 1024)))
  if (is.null(run$control$draws)) run$control$draws <- draws
  bias <- min(reported_error, 0.3 * run$control$tol)
  if (is.null(run$control$tol)) run$control$tol <- 1e-6 / count_groups(model)
  true_objective(model, run, bias)
}
