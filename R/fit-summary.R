# How a fit prints.

#' @rdname tmvn_fit_methods
#' @export
print.tmvn_fit <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  print_fit_heading(fit_heading(x))
  for (part in unique(x$parameters$part[is_worth_showing(x)])) {
    cat("\n", part_titles[[part]], ":\n", sep = "")
    shown <- stats::coef(x, "all")[x$parameters$part == part & is_worth_showing(x)]
    print(vapply(shown, format, "", digits = digits), quote = FALSE, print.gap = 2L)
  }
  print_notes(fit_notes(x))
  invisible(x)
}

# A latent variance that is 1 by definition says nothing.
is_worth_showing <- function(fit) {
  !(fit$model$cov$unit & startsWith(fit$parameters$name, "variance") & fit$parameters$estimate == 1)
}

part_titles <- c(regression = "Coefficients", thresholds = "Thresholds", covariance = "Covariance")

fit_heading <- function(fit) {
  model <- fit$model
  censored <- sum(is.na(model$response$value))
  groups <- count_groups(model)
  list(
    formula = deparse1(stats::formula(fit)),
    family = paste0(model$family$name, if (model$family$discrete) paste0(", ", model$family$link, " link")),
    covariance = paste(c(model$cov$title, show_formula(model$cov$formula)), collapse = ", "),
    rows = paste0(
      show_count(stats::nobs(fit)), if (groups > 1L) paste(" in", show_count(groups), "groups"),
      if (censored > 0L) paste0(", ", show_count(censored), " censored"),
      if (length(fit$na.action) > 0L) paste0(" (", show_count(length(fit$na.action)), " more left out as missing)")
    ),
    `log likelihood` = sprintf("%.3f (error %s)", fit$loglik, format(attr(fit$loglik, "error"), digits = 2L)),
    AIC = sprintf("%.2f", stats::AIC(fit))
  )
}

print_fit_heading <- function(heading) {
  print_fields("Fit by maximum likelihood", heading)
}

print_notes <- function(notes) {
  if (length(notes) > 0L) writeLines(c("", strwrap(notes, exdent = 2L)))
}

#' @rdname tmvn_fit_methods
#' @export
summary.tmvn_fit <- function(object, ...) {
  table <- object$parameters
  z <- table$estimate / table$se
  tests <- cbind(table$estimate, table$se, z, 2 * stats::pnorm(-abs(z)))
  dimnames(tests) <- list(row.names(table), c("Estimate", "Std. Error", "z value", "Pr(>|z|)"))
  # Zero is no null hypothesis for a variance or a range, so those get intervals.
  intervals <- cbind(tests[, 1:2, drop = FALSE], wald_intervals(table, 0.95))
  fields <- list(
    call = object$call, heading = fit_heading(object), coefficients = tests[table$part == "regression", , drop = FALSE],
    thresholds = intervals[table$part == "thresholds", , drop = FALSE],
    covariance = intervals[table$part == "covariance" & is_worth_showing(object), , drop = FALSE],
    status = stats::setNames(table$status, row.names(table)),
    mc_error = max(0, table$mc_error / table$se, na.rm = TRUE), rivals = object$rivals,
    notes = fit_notes(object)
  )
  `class<-`(fields, "summary.tmvn_fit")
}

#' @export
print.summary.tmvn_fit <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  print_fit_heading(x$heading)
  if (nrow(x$coefficients) > 0L) {
    cat("\nCoefficients:\n")
    stats::printCoefmat(x$coefficients, digits = digits, ...)
  }
  for (part in Filter(function(part) nrow(x[[part]]) > 0L, c("thresholds", "covariance"))) {
    cat("\n", part_titles[[part]], ":\n", sep = "")
    cells <- t(apply(x[[part]], 1L, format, digits = digits))
    status <- x$status[rownames(cells)]
    cells[status != "estimated", -1L] <- ""
    cells[status != "estimated", 2L] <- status[status != "estimated"]
    print(cells, quote = FALSE, right = TRUE)
  }
  if (!is.null(x$rivals)) print_rivals(x$rivals, digits)
  if (x$mc_error > 0) {
    cat("\nMonte Carlo error: at most", format(x$mc_error, digits = 1L), "of a standard error.\n")
  }
  print_notes(x$notes)
  invisible(x)
}

print_rivals <- function(rivals, digits) {
  peaks <- if (nrow(rivals) == 1L) "a rival peak" else "rival peaks"
  cat("\nThe likelihood has ", peaks, ", which the standard errors ignore:\n", sep = "")
  cells <- matrix(vapply(rivals, format, "", digits = digits), nrow(rivals))
  dimnames(cells) <- list(character(nrow(rivals)), colnames(rivals))
  cells[, 1L] <- sprintf("%.2f", rivals[, 1L])
  colnames(cells)[1L] <- "log likelihood lower by"
  print(cells, quote = FALSE, right = TRUE)
}
