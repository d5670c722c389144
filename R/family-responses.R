# From the left side of a formula to a response, as family.R describes it.

read_gaussian <- function(family, y, weights) {
  bounds <- if (inherits(y, "Surv")) surv_bounds(y) else numeric_bounds(y, family)
  lower <- replace(bounds$lower, is.na(bounds$lower), -Inf)
  upper <- replace(bounds$upper, is.na(bounds$upper), Inf)
  check_response(
    lower == Inf | upper == -Inf, ifelse(lower == Inf, lower, upper), "finite",
    "If that is the log of zero, give the row as censored below a limit."
  )
  check_response(
    lower > upper, paste("from", lower, "to", upper), "an interval with its lower end first",
    "Check whether the columns are swapped."
  )
  near <- near_ends(lower, upper)
  lower[lower < near[1L]] <- -Inf
  upper[upper > near[2L]] <- Inf
  list(
    family = c(family, discrete = FALSE, additive = TRUE),
    response = new_response(lower, upper, ifelse(lower == upper, lower, NA))
  )
}

# Outside this range an end such as -1e15 stands for an open one. Every interval reaches the span from the least upper
# end to the greatest lower end, so no normal law that fits has any mass ten thousand such spans away. The span takes in
# zero, where the mean may be held. If all the intervals share a point there is no span, and only size can tell.
near_ends <- function(lower, upper) {
  span <- c(min(upper, Inf), max(lower, -Inf))
  if (span[1L] >= span[2L]) {
    return(c(min(-1e14, span[1L]), max(1e14, span[2L])))
  }
  span + c(-1e4, 1e4) * diff(range(span, 0))
}

numeric_bounds <- function(y, family) {
  if (!is.numeric(y) || NCOL(y) > 2L) refuse_response(y, "numbers, Surv() or cbind(lower, upper)", family)
  y <- matrix(as.double(y), NROW(y))
  list(lower = y[, 1L], upper = y[, ncol(y)])
}

surv_bounds <- function(y) {
  type <- attr(y, "type")
  if (!type %in% c("right", "left", "interval")) {
    abort("The response is a Surv() of type \"", type, "\". Use \"right\", \"left\", \"interval\" or \"interval2\".")
  }
  y <- unclass(y)
  # The codes of the type "interval": 0 is right-censored, 1 observed, 2 left-censored and 3 in an interval.
  status <- y[, ncol(y)]
  if (type == "left") status <- 2 - status
  list(
    lower = ifelse(status == 2, -Inf, y[, 1L]),
    upper = ifelse(status == 0, Inf, ifelse(status == 3, y[, 2L], y[, 1L]))
  )
}

read_counts <- function(family, y, weights) {
  if (family$name == "binomial") {
    return(read_binomial(family, y, weights))
  }
  if (!is.numeric(y) || is.object(y) && !is.null(dim(y)) || NCOL(y) != 1L) refuse_response(y, "counts", family)
  list(family = c(family, discrete = TRUE, additive = FALSE), response = discrete_response(as_counts(y), Inf))
}

read_binomial <- function(family, y, weights) {
  if (is.factor(y)) y <- as.integer(y) > min(as.integer(y), nlevels(y), na.rm = TRUE)
  if (!(is.numeric(y) || is.logical(y)) || inherits(y, "Surv") || NCOL(y) > 2L) {
    refuse_response(y, "0 and 1, logical, a factor, or cbind(successes, failures)", family)
  }
  counts <- if (NCOL(y) == 2L) paired_counts(y, weights) else weighted_counts(y, weights)
  additive <- family$link == "probit" && all(counts$trials <= 1, na.rm = TRUE)
  successes <- replace(counts$successes, is.na(counts$trials), NA)
  list(
    family = c(family, discrete = TRUE, additive = additive),
    response = discrete_response(successes, counts$trials, counts$trials)
  )
}

paired_counts <- function(y, weights) {
  if (!is.null(weights)) abort("`weights` are numbers of trials, which cbind(successes, failures) has given. Drop one.")
  successes <- as_counts(y[, 1L])
  list(successes = successes, trials = successes + as_counts(y[, 2L]))
}

weighted_counts <- function(y, weights) {
  remedy <- "Give cbind(successes, failures), or a proportion with its number of trials as `weights`."
  check_response(y < 0 | y > 1, y, "from 0 to 1", remedy)
  trials <- if (is.null(weights)) rep(1, length(y)) else weights
  if (!is.numeric(trials) || any(!is_count(trials), na.rm = TRUE)) {
    abort("`weights` are numbers of trials, so they must be whole numbers that are not negative.")
  }
  check_response(!is_count(y * trials), y, "a whole number of successes out of the trials", remedy)
  list(successes = round(y * trials), trials = round(trials))
}

# NA for NA.
is_count <- function(x) {
  x >= 0 & x < Inf & abs(x - round(x)) < 1e-6
}

as_counts <- function(y) {
  check_response(!is_count(y), y, "a count", "For a rate, give the count and add offset(log(exposure)) to `formula`.")
  round(as.double(y))
}

read_ordinal <- function(family, y, weights) {
  if (!is.factor(y)) refuse_response(y, "a factor with its levels in order", family)
  if (nlevels(y) < 2L) abort("The response has only one level. An ordinal model needs at least two.")
  list(
    family = c(family, list(discrete = TRUE, additive = TRUE, levels = levels(y))),
    response = discrete_response(as.integer(y) - 1, nlevels(y) - 1)
  )
}

# Stops at the first TRUE of `bad`. `found` is what to show for each row.
check_response <- function(bad, found, wanted, remedy) {
  at <- match(TRUE, bad)
  if (!is.na(at)) {
    abort("The response must be ", wanted, ", but is ", format(found[at]), " in row ", show_count(at), ". ", remedy)
  }
}

refuse_response <- function(y, wanted, family) {
  abort(
    "For the ", family$name, " family the response in `formula` must be ", wanted, ", not ", describe(y),
    ". Convert it, or choose another `family`."
  )
}
