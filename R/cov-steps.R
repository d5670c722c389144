# The sites of a series: whole steps of time.

# Numbers, dates and spans are counted in their own unit. A time of day has none, and nor has a date written as text,
# so those are counted in their own spacing.
learn_steps <- function(cov, frame, group, selected) {
  if (ncol(frame) != 1L || NCOL(frame[[1L]]) != 1L) abort("`time` must name one variable, as ~ t or ~ t | id does.")
  cov <- learn_coordinates(cov, frame)
  x <- spelt_values(frame[[1L]])
  cov$dated <- inherits(frame[[1L]], "Date")
  if (is_text(x)) doubt_order(x, cov$levels[[1L]], names(frame))
  cov$step <- switch(kind_of(x),
    month = list(clock = "elapsed", size = 1 / 12, origin = 0),
    quarter = list(clock = "elapsed", size = 1 / 4, origin = 0),
    date = if (!cov$dated) learn_spacing(86400 * as.double(x), "UTC", group, selected, per_unit = 86400),
    instant = learn_spacing(as.double(x), clock_zone(x), group, selected)
  )
  cov
}

# Levels are consecutive steps. That is a guess for text, and doubtful for a factor whose labels say otherwise.
doubt_order <- function(x, levels, name) {
  spelt <- parse_text(levels)
  numbered <- suppressWarnings(as.double(sub("^\\D*(\\d+)$", "\\1", levels)))
  doubtful <- if (is.null(spelt)) {
    !is.unsorted(levels) && length(unique(sub("\\d+$", "", levels))) == 1L && isTRUE(is.unsorted(numbered))
  } else {
    gaps <- diff(as.double(spelt))
    # Months differ in length by up to three days in 28.
    isTRUE(any(gaps * gaps[1L] <= 0) || any(abs(gaps) > 1.2 * min(abs(gaps), Inf)))
  }
  if (is.character(x) || doubtful) {
    warn(
      "`", name, "` in `time` is ", if (is.factor(x)) "a factor" else "text that is not all numbers or ISO dates",
      ", so its values are read as consecutive steps, in ", if (is.factor(x)) "the levels'" else "alphabetical",
      " order: ", show_some(encodeString(levels, quote = "\"")), ". ",
      "For another order, or for gaps, give numbers or dates."
    )
  }
}

# The ways to count from seconds since 1970. Daily data keep to the wall clock when it changes, and hourly data do not.
clocks <- list(
  months = function(seconds, zone) calendar_months(clock_days(seconds, zone)),
  month_ends = function(seconds, zone) calendar_months(clock_days(seconds, zone) + 1),
  wall = function(seconds, zone) clock_days(seconds, zone),
  elapsed = function(seconds, zone) seconds
)

# A row that is left out keeps its place, so it sets the spacing too, unless it spoils it.
learn_spacing <- function(seconds, zone, group, selected, per_unit = 1) {
  located <- is.finite(seconds) & !is.na(group)
  for (rows in list(located, located & selected)) {
    step <- even_step(seconds[rows], zone, group[rows])
    if (!is.null(step)) {
      return(c(step, zone = zone, per_unit = per_unit))
    }
  }
  refuse_time("holds times that are not evenly spaced")
}

# The first clock on which every gap within a group is a multiple of the shortest, or NULL.
even_step <- function(seconds, zone, group) {
  along <- order(match(group, group), seconds)
  seconds <- seconds[along]
  apart <- which(duplicated(group[along])[-1L] & diff(seconds) > 0)
  if (length(apart) == 0L) {
    return(list(clock = "elapsed", size = 1, origin = 0))
  }
  shortest <- min(diff(seconds)[apart]) / 86400
  for (clock in c(if (shortest > 27) c("months", "month_ends"), if (shortest > 0.9) "wall", "elapsed", "wall")) {
    counted <- clocks[[clock]](seconds, zone)
    gaps <- diff(counted)[apart]
    steps <- round(gaps / min(gaps))
    size <- sum(gaps) / sum(steps)
    if (is_even(gaps, size, steps, whole = startsWith(clock, "month"))) {
      doubt_spacing(steps)
      return(list(clock = clock, size = size, origin = counted[1L]))
    }
  }
}

is_even <- function(gaps, size, steps, whole) {
  min(gaps) > 0 && all(abs(gaps / size - steps) < step_slack) && (!whole || abs(size - round(size)) < 1e-9)
}

# The share of a step by which a time may be off, for a POSIXct holds fractions of a second only roughly.
step_slack <- 1e-4

doubt_spacing <- function(steps) {
  if (mean(steps == 1) < 0.1) {
    warn(
      "A step of `time` is its shortest gap, but most rows are ", show_count(stats::quantile(steps, 0.5, type = 1L)),
      " or more of those apart. Check for a stray time, or number the steps."
    )
  }
}

in_steps <- function(at, step) {
  if (is.null(step)) {
    return(at)
  }
  steps <- (clocks[[step$clock]](at[, 1L] * c(step$per_unit, 1)[1L], step$zone) - step$origin) / step$size
  at[, 1L] <- ifelse(is.finite(steps), ifelse(abs(steps - round(steps)) < step_slack, round(steps), steps), at[, 1L])
  at
}

# New rows go on from where their group ended.
count_rows <- function(cov, data, group) {
  before <- c(cov$ends, 0)[match(group, names(cov$ends), nomatch = length(cov$ends) + 1L)]
  cbind(row = unname(before) + stats::ave(seq_along(group), group, FUN = seq_along))
}

prepare_arma <- function(cov, sites, selected) {
  check_no_variance(cov)
  check_distinct_sites(sites, "`time`", "If there are several series, name them after `|`, as in ~ t | id.")
  if (isTRUE(cov$dated) && !any(diff(sort(sites$at[, 1L])) == 1)) refuse_time("holds dates that are not daily")
  gaps <- gaps_between_rows(sites)
  cov$gap <- if (length(gaps) > 0L) max(stats::median(gaps), 1)
  cov$ends <- vapply(split(selected$at[, 1L], selected$group), max, 0)
  cov
}

refuse_time <- function(found) {
  abort("`time` ", found, ". Number the steps, or use cov_exponential(), which takes any times.")
}
