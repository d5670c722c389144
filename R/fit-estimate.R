# The stages of a fit: without correlation, then on the approximate likelihood, then on the true one.

# Returns the fields of a fit that depend on the estimates.
estimate <- function(model, method, control, start = NULL) {
  run <- new_run(method, control)
  on.exit(run$monitor$clear())
  plain <- without_correlation(model)
  check_identified(plain)
  check_has_maximum(model)
  rough <- family_methods(plain$family)$start(plain$family, plain$response, plain$design$x, plain$design$offset)
  if (model$cov$kind != "independent") rough <- fit_without_correlation(plain, control, rough)
  model <- ready_model(model, rough)

  run$monitor$stage("climbing")
  objective <- approximate_objective(model, run)
  near <- ascend(objective, survey(objective, best_start(model, objective, rough, start), guess_curvature(model)))
  model$cov <- cov_methods(model$cov)$anchor(model$cov, near$point$values$cov)
  objective <- approximate_objective(model, run)
  top <- maximise(objective, objective$at(near$point$w), near$curvature)
  run$monitor$stage("finishing")
  finished <- if (length(top$point$w) > 0L) finish(model, run, top) else nothing_to_finish
  likelihood <- reported_likelihood(model, run, finished$w)
  least_exact <- likelihood$methods[which_least_exact(likelihood$methods)]
  # A cluster's connections cannot be saved.
  control$cluster <- NULL
  c(
    summarise_estimates(model, finished, top$information),
    list(
      loglik = new_estimate(likelihood$value, likelihood$error, least_exact, NULL),
      unreliable = likelihood$unreliable, converged = finished$converged, evaluations = run$monitor$counts(),
      model = model, values = likelihood$values, method = method, control = control
    )
  )
}

nothing_to_finish <- list(w = numeric(), noise = diag(0), converged = TRUE)

# The fit shows its own progress, in place of a bar for each likelihood.
new_run <- function(method, control) {
  monitor <- new_monitor(if (is.null(control$progress)) interactive() else control$progress)
  control$progress <- FALSE
  list(method = method, control = control, monitor = monitor)
}

ready_model <- function(model, rough) {
  model$cov$scale <- rough$variance
  model$space <- new_space(model, rough$beta)
  model$layout <- new_layout(model$cov, model$design$sites)
  model
}

# Many rows make the likelihood costly, but also so near a parabola that a coarser climb does no harm.
approximate_objective <- function(model, run) {
  step <- min(max(1e-3, (nrow(model$response) / 4e4)^2), 0.3)
  new_objective(model, run, approximate = TRUE, step = step)
}

guess_curvature <- function(model) {
  rep(nrow(model$response) / 4, length(model$space$part))
}
