# The wording of what the core refuses, and of results that cannot be trusted.

# The same words as for that row alone, after its number.
raise_row_failure <- function(result, request, callback) {
  if (!is.null(request$matrix$stacked)) {
    request$matrix <- stack_part(request$matrix, result$box - c(request$first_box, 0)[1L])
    dim(request$matrix$values) <- rep(request$matrix$n, 2L)
  }
  tryCatch(
    raise_failure(result, request, callback),
    tmvn_error = function(error) abort("In row ", show_count(result$box), ": ", conditionMessage(error))
  )
}

raise_failure <- function(result, request, callback) {
  matrix <- paste0("`", request$role, "`")
  switch(result$failure,
    interrupted = signal_interrupt(),
    callback = callback$raise(),
    correlation = raise_correlation_failure(request$matrix),
    not_finite = abort(
      matrix, " must be finite, but is not at ", show_cell(result$row, result$column),
      ". Look for missing values or an overflow in what it was computed from."
    ),
    not_symmetric = refuse_asymmetry(request$matrix, request$role),
    not_positive = refuse_indefinite(request$precision, result$at),
    out_of_memory = abort(
      "There is not enough memory for this problem",
      if (!is.null(result$bytes)) paste0(", which needs another ", show_number(result$bytes / 1e9, 2L), " GB"),
      ". Use fewer coordinates, boxes or draws, or free some memory."
    ),
    no_moment = refuse_moment(result$order, result$at, request$df),
    overflow = abort("`constraints` takes a mean or a variance past the range of doubles. Rescale its rows."),
    singular = refuse_singular(matrix, request$constraints),
    empty_box = abort(
      "The box between `lower` and `upper` has probability zero, so there is no distribution on it. Widen the bounds."
    ),
    unsupported = refuse_method(request$method, result$reason, result$instead),
    too_large = check_size(
      result$size, paste("This problem is too large:", result$what), "Use fewer coordinates, or smaller settings.",
      limit = result$limit
    ),
    rough = abort(
      "`h` is too rough, or grows too fast, to be integrated. Name its jumps and kinks in `breaks`, or narrow the box."
    )
  )
  abort("tmvn failed internally: ", c(result$message, result$failure)[1L], ". This is a bug; please report the call.")
}

refuse_singular <- function(matrix, constraints) {
  if (!is.null(constraints)) {
    abort(
      "The covariance of the rows of `constraints` is singular, so the density that this call needs does not exist. ",
      "Drop the rows that others determine."
    )
  }
  abort(
    matrix, " is singular, so the density that this call needs does not exist. Drop the coordinates that others ",
    "determine, such as repeated sites, or add a nugget.",
    class = "tmvn_singular"
  )
}

refuse_method <- function(method, reason, instead) {
  if (method %in% c("auto", instead)) abort("This problem cannot be done: ", reason, ".", class = "tmvn_unsupported")
  abort("`method = \"", method, "\"` cannot do this problem: ", reason, ". Use `method = \"", instead, "\"`.")
}

refuse_indefinite <- function(precision, at) {
  where <- paste0("its factorisation breaks down at coordinate ", show_count(at), ". ")
  if (precision) {
    abort(
      "`precision` must be positive definite, but it is singular or indefinite: ", where, "An intrinsic model, such ",
      "as a random walk or a CAR with rho = 1, has no distribution. Fix one coordinate by dropping its row and ",
      "column, or add a little to the diagonal."
    )
  }
  abort(
    "`sigma` must be positive semi-definite, but ", where, "Check its entries and eigenvalues: tmvn does not repair ",
    "a matrix."
  )
}

largest_quiet_error <- 0.1

# At most one warning, the gravest. `error` has a value for each box. Returns whether it warned.
warn_if_inaccurate <- function(result, tol, error = result$error, what = "log P") {
  if (any(result$unreliable)) {
    warn_unreliable()
    return(TRUE)
  }
  limit <- min(tol, largest_quiet_error)
  if (isTRUE(max(error, 0) <= limit)) {
    return(FALSE)
  }
  at <- which.max(is.na(error) | error > limit)
  warn(
    "The error in ", what, if (length(error) > 1L) paste(" at position", show_count(at)), " may be as large as ",
    show_number(error[at], 2L), ", which is above ", if (identical(limit, tol)) "`tol` = ", show_number(limit), ". ",
    switch(result$method,
      hierarchical = "Raise `terms` in tmvn_control(), or use `method = \"sweep\"`.",
      montecarlo = sampling_remedy(result, at),
      "The sweep can do no better on this problem."
    )
  )
  TRUE
}

# More draws shrink only the random part of an error.
sampling_remedy <- function(result, at) {
  if (!isTRUE(result$bias[at] > 0.5 * result$error[at])) {
    "Raise `draws` in tmvn_control()."
  } else if (result$path == "map") {
    "Most of it is bias. In tmvn_control(), raise `neighbors` for a spec, or `draws` for a sparse precision."
  } else {
    "Most of it is rounding, since the matrix is nearly singular. A nugget would remove it."
  }
}

warn_unreliable <- function() {
  warn(
    "A few Monte Carlo draws carry most of the weight, so the result and its error are unreliable. ",
    "Raise `draws` in tmvn_control(), and compare several seeds."
  )
}
