# The latent normal values given all the data: at the rows in use, and at others that join them without bounds.

# The data's rows come first in the layout, and `rows` are those wanted: the data's own if `sites` is NULL.
latent_problem <- function(fit, sites = NULL) {
  model <- fit$model
  n <- nrow(model$response)
  if (is.null(sites)) {
    return(list(layout = model$layout, rows = seq_len(n), sites = model$design$sites))
  }
  layout <- layout_with_levels(model$cov, join_sites(model$design$sites, sites))
  list(layout = layout, rows = n + seq_along(sites$group), sites = sites)
}

# The user's matrix has no coordinates for rows without noise, so they are added at its end, as the block's `levels`.
layout_with_levels <- function(cov, sites) {
  layout <- new_layout(cov, sites)
  if (cov$kind != "custom" || all(sites$noisy)) {
    return(layout)
  }
  block <- layout[[1L]]
  bare <- !sites$noisy[block$rows]
  block$levels <- block$cells[bare]
  block$cells[bare] <- block$size + seq_len(sum(bare))
  block$size <- block$size + sum(bare)
  list(block)
}

block_matrix <- function(cov, block, values) {
  matrix <- cov_methods(cov)$matrix(cov, block$shape, values$cov)
  if (is.null(block$levels)) matrix else list(sigma = with_levels(matrix$sigma, block$levels))
}

# The sites of the levels under some rows. Where there is no noise to leave out, those are the rows themselves.
level_sites <- function(sites, noise) {
  sites$noisy[] <- !any(noise > 0)
  sites
}

# Calls `answer(lower, upper, matrix, shape, at)` for each group that holds a wanted row. It returns a row for each of
# the coordinates `at`, and these are gathered in the order wanted.
by_group <- function(fit, problem, values, box, columns, answer) {
  cov <- fit$model$cov
  gathered <- matrix(NA_real_, length(problem$rows), columns)
  place <- replace(NA_integer_, problem$rows, seq_along(problem$rows))
  for (block in problem$layout) {
    wanted <- which(!is.na(place[block$rows]))
    if (length(wanted) == 0L) next
    bounds <- block_box(block, box)
    matrix <- block_matrix(cov, block, values)
    for (members in split(wanted, as.integer((block$cells[wanted] - 1) %/% block$size))) {
      cells <- block$cells[members] - 1
      group <- cells[1L] %/% block$size + 1
      found <- answer(bounds$lower[, group], bounds$upper[, group], matrix, block$shape, cells %% block$size + 1)
      gathered[place[block$rows[members]], ] <- found
    }
  }
  gathered
}

# `mean`, `var`, and the bounds `lower` and `upper` that the data put on the very same coordinate. If the problem is
# `held_out`, each wanted row is given the other rows alone. With `approximate`, only the means count.
latent_moments <- function(fit, problem, values = fit$values, approximate = FALSE) {
  doubtful <- FALSE
  answer <- function(lower, upper, matrix, shape, at) {
    request <- new_request("moments", lower, upper, 0, matrix$sigma, matrix$precision, moments_method(fit), fit$control)
    result <- if (approximate && any(lower < upper & (lower > -Inf | upper < Inf))) approximate_means(request)
    if (is.null(result)) result <- run_core(c(request, cov = FALSE))
    doubtful <<- any(doubtful, result$unreliable)
    cbind(result$mean[at], sqrt(pmax(result$var[at], 0)), lower[at], upper[at])
  }
  if (isTRUE(problem$held_out)) answer <- holding_out(answer)
  found <- by_group(fit, problem, values, latent_box(fit$model, values)$box, 4L, answer)
  if (doubtful && !approximate) warn_unreliable()
  found <- found / latent_scale(fit$model$cov, problem$sites, values)
  list(mean = found[, 1L], var = found[, 2L]^2, lower = found[, 3L], upper = found[, 4L])
}

# Expectation propagation's means, which are smooth in the bounds and cost no draws. NULL if it has none.
approximate_means <- function(request) {
  n <- request$matrix$n
  request[c("task", "group", "coordinate", "spans")] <- list("approximate", rep(1, n), as.double(seq_len(n)), n)
  request[c("lower", "upper")] <- lapply(request[c("lower", "upper")], rep_len, n)
  request[c("means", "accuracy", "neighbors")] <- list(TRUE, 1e-5, 30)
  reply <- attempt(run_core(request))
  if (!is.null(reply)) list(mean = reply$mean, var = numeric(n))
}

# Each row that is held out costs a whole problem. So in a large group, rows this many apart are held out together.
held_out_folds <- 101L

# An `answer` for by_group() that drops the bounds of the coordinates that it is asked about.
holding_out <- function(answer) {
  force(answer)
  function(lower, upper, matrix, shape, at) {
    folds <- split(seq_along(at), rank(at) %% held_out_folds)
    found <- lapply(folds, function(fold) {
      answer(replace(lower, at[fold], -Inf), replace(upper, at[fold], Inf), matrix, shape, at[fold])
    })
    do.call(rbind, found)[order(unlist(folds)), , drop = FALSE]
  }
}

# A method that gave likelihoods need not give moments or draws at more sites.
moments_method <- function(fit) {
  if (fit$method == "montecarlo") "montecarlo" else "auto"
}

# A column for each of `count` draws, given the data or not. They follow R's random stream. `transform(latent, shape,
# at)` turns one group's draws into what is wanted at its coordinates `at`.
latent_draws <- function(fit, problem, count, conditional, transform = function(latent, shape, at) latent[at, ]) {
  control <- fit$control
  control["seed"] <- list(NULL)
  method <- moments_method(fit)
  answer <- function(lower, upper, matrix, shape, at) {
    draws <- tmvn_sample(count, lower, upper, 0, matrix$sigma, matrix$precision, method = method, control = control)
    transform(t(draws), shape, at)
  }
  box <- if (conditional) latent_box(fit$model, fit$values)$box else list(lower = numeric(), upper = numeric())
  by_group(fit, problem, fit$values, box, count, answer)
}
