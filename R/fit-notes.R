# What a user must know before trusting a fit. Each is a warning when it is made, and a line when it is printed.
fit_notes <- function(fit) {
  table <- fit$parameters
  having <- function(rows, ...) if (any(rows, na.rm = TRUE)) paste0(show_names(row.names(table)[which(rows)]), ...)
  error <- attr(fit$loglik, "error")
  c(
    fit$doubts,
    if (!fit$converged) "The fit has not converged. Give other values as `start`, or simplify `covariance`.",
    having(
      table$status == "boundary", ": the estimate is on a boundary, so it has no standard error. ",
      "confint(method = \"profile\") gives an interval."
    ),
    having(
      table$status == "not identified", ": not identified, as the likelihood is flat there. ",
      "Fix the value, or simplify `covariance`."
    ),
    having(
      table$mc_error > 0.1 * table$se, ": the Monte Carlo error is above a tenth of the standard error. ",
      "Raise `draws` in tmvn_control()."
    ),
    if (isTRUE(fit$unreliable) || !isTRUE(error <= min(fit$control$tol, largest_quiet_error))) {
      paste0(
        "The error in the log likelihood ", if (isTRUE(fit$unreliable)) "is unreliable, and may exceed " else "may be ",
        show_number(error, 2L), ". To compare fits more finely, raise `draws` or `neighbors` in tmvn_control()."
      )
    }
  )
}

# The notes that take a look at the data. They are found once, and kept in the fit as `doubts`.
data_doubts <- function(fit) {
  c(unbounded_note(fit), custom_plane_note(fit), overdispersion_note(fit), zero_mean_note(fit))
}

zero_mean_note <- function(fit) {
  model <- fit$model
  if (!reaches_zero(model$family)) {
    return(NULL)
  }
  rows <- linear_predictor(model$cov, model$design, fit$values)
  zero <- rows$eta < 1e-6 & rowSums(rows$x != 0) > 0
  if (any(zero)) {
    paste0(
      "The linear predictor reaches zero in ", show_rows(model$design$names[zero]), ". That is a boundary of the ",
      model$family$link, " link, where standard errors do not hold. The log link has no such boundary."
    )
  }
}

show_rows <- function(names) {
  paste(if (length(names) == 1L) "row" else "rows", show_some(names))
}
