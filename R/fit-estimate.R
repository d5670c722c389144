# The stages of a fit: without correlation, then on the approximate likelihood, then on the true one.

# A map's neighbours while the peaks are sought.
survey_neighbors <- 10

# Returns the fields of a fit that depend on the estimates.
estimate <- function(model, method, control, start = NULL) {
  run <- new_run(method, control)
  on.exit(run$monitor$clear())
  plain <- without_correlation(model)
  check_identified(plain)
  check_has_maximum(model)
  rough <- family_methods(plain$family)$start(plain$family, plain$response, plain$design$x, plain$design$offset)
  if (model$cov$kind != "independent") rough <- fit_without_correlation(plain, run, rough)
  model <- ready_model(model, rough)
  model$layout <- new_layout(model$cov, model$design$sites)

  tops <- find_peaks(model, run, rough, start)
  run$monitor$stage("climbing")
  objective <- approximate_objective(model, run)
  tolerance <- climb_tolerance(model, tops[[1L]]$exact)
  near <- objective$at(tops[[1L]]$w, tops[[1L]], "gradient", 0.3 * tolerance)
  near <- climb(objective, near, tops[[1L]]$information, tolerance)
  top <- maximise(objective, settle_on_limits(objective, near), tolerance)
  run$monitor$stage("finishing")
  finished <- finish(model, run, top)
  likelihood <- reported_objective(model, run, finished$enough)$at(finished$w, wants = "value")
  # A cluster's connections cannot be saved.
  control$cluster <- NULL
  c(
    summarise_estimates(model, finished, top$information),
    list(
      loglik = new_estimate(likelihood$value, likelihood$error, likelihood$method, NULL),
      unreliable = likelihood$unreliable, converged = finished$converged, evaluations = run$monitor$counts(),
      rivals = rival_table(tops), model = model, values = likelihood$values, method = method, control = control
    )
  )
}

# The fit shows its own progress, in place of a bar for each likelihood.
new_run <- function(method, control) {
  monitor <- new_monitor(if (is.null(control$progress)) interactive() else control$progress)
  control$progress <- FALSE
  list(method = method, control = control, monitor = monitor)
}

ready_model <- function(model, rough) {
  model$cov$scale <- rough$variance
  model$space <- new_space(model, rough$beta)
  model
}

# The highest peak and then its rivals, each only roughly.
find_peaks <- function(model, run, rough, start) {
  run$monitor$stage("surveying")
  objective <- approximate_objective(model, run, survey_neighbors)
  tolerance <- max(0.02, min(nrow(model$response) / 5000, 0.3))
  tops <- climb_peaks(objective, survey_starts(objective, rough, start), tolerance)
  # The objective's own information takes the stand-ins as data, so it can be far too large along a ridge. A loose
  # tolerance then ends the climb early.
  if (tolerance > 0.1 && !is_all_observed(model) && !isTRUE(tops[[1L]]$exact)) {
    objective$renew(tops[[1L]]$values)
    information <- make_definite(measure_top(objective, tops[[1L]], 10)$information)
    tops[[1L]] <- climb(objective, tops[[1L]], information, tolerance)
  }
  tops <- with_rivals(objective, tops)
  if (length(tops) == 1L || all(vapply(tops, function(top) isTRUE(top$exact), NA))) {
    return(tops)
  }
  rank_again(reported_objective(model, run), tops)
}

# In standard errors. The top of an approximation need not be found more closely than it lies to the true one.
climb_tolerance <- function(model, is_exact) {
  if (isTRUE(is_exact)) 1e-3 else min(max(0.01, nrow(model$response) / 1e5), 0.3)
}

is_all_observed <- function(model) {
  !model$family$discrete && !anyNA(model$response$value)
}
