# Quantities that carry a unit. A unit is converted where its counterpart is known, and never just dropped.

# A year is 365.25 days, as lubridate has it.
seconds_in <- c(secs = 1, mins = 60, hours = 3600, days = 86400, weeks = 604800, years = 31557600)

# A length of time.
is_span <- function(x) {
  inherits(x, c("difftime", "Period", "Duration", "Interval"))
}

as_difftime <- function(x, arg) {
  if (inherits(x, "difftime")) {
    return(x)
  }
  need_package("lubridate", x, arg)
  as.difftime(lubridate::time_length(x, "second"), units = "secs")
}

time_unit <- function(time) {
  if (inherits(time, "Date")) {
    "days"
  } else if (inherits(time, "POSIXt")) {
    "secs"
  } else if (inherits(time, c("yearmon", "yearqtr"))) {
    "years"
  } else {
    units(time)
  }
}

# The name of the unit of a time or a units object, or NULL.
column_unit <- function(x) {
  if (is_span(x)) units(as_difftime(x, "data")) else if (is_time(x)) time_unit(x) else unit_of(x, "data")
}

# How many of the unit of `to` make one of the unit of `from`. NA if they measure different things.
unit_ratio <- function(from, to) {
  seconds <- function(x) if (is_time(x)) seconds_in[[column_unit(x)]] else 1
  base <- function(x) if (is_time(x)) "s" else column_unit(x)
  convert <- function() convert_unit(units::as_units(1, base(from)), base(to), "from", "to")
  ratio <- if (base(from) == base(to)) 1 else tryCatch(convert(), tmvn_error = function(error) NA)
  ratio * seconds(from) / seconds(to)
}

# The name of the sites' unit, or NULL if it is not known.
site_unit <- function(sites) {
  if (!is.null(sites$time)) time_unit(sites$time) else if (!is.null(sites$lonlat)) "km" else sites$unit
}

# A `range` that has a unit, as plain numbers in the unit of the sites. Any other is returned as it is.
in_site_unit <- function(range, sites) {
  if (!is_span(range) && is.null(unit_of(range, "range"))) {
    return(range)
  }
  unit <- site_unit(sites)
  if (is.null(unit)) {
    abort("`range` has a unit that `locations` cannot be matched to. Give a plain number in the locations' unit.")
  }
  if (is.null(sites$time)) {
    return(convert_unit(range, unit, "range", "locations"))
  }
  convert_unit(range, "s", "range", "locations", shown = unit) / seconds_in[[unit]]
}

# The plain numbers of `x`, a span or a units object, in `unit`, which is that of the argument `other`.
convert_unit <- function(x, unit, arg, other, shown = unit) {
  if (is_span(x)) {
    seconds <- as.double(as_difftime(x, arg), units = "secs")
    if (unit == "s") {
      return(seconds)
    }
    need_package("units", x, arg)
    x <- units::as_units(seconds, "s")
  }
  converted <- tryCatch(units::set_units(x, unit, mode = "standard"), error = function(error) {
    abort(
      "`", arg, "` is in ", unit_of(x, arg), ", which cannot be converted to ", shown, ", the unit of `", other,
      "`. Give it in a unit of that kind, or as plain numbers."
    )
  })
  units::drop_units(converted)
}

# The name of the unit of a units object. NULL for a pure number, and for any other object.
unit_of <- function(x, arg) {
  if (inherits(x, "units")) {
    need_package("units", x, arg)
    unit <- as.character(units(x))
    if (!unit %in% c("", "1")) unit
  }
}

# `values` without a unit, and the `unit`. The columns of a data frame are converted to the first unit among them.
split_unit <- function(x, arg) {
  if (!is.data.frame(x)) {
    unit <- unit_of(x, arg)
    return(list(values = if (is.null(unit)) x else units::drop_units(x), unit = unit))
  }
  found <- lapply(unclass(x), unit_of, arg)
  if (all(lengths(found) == 0L)) {
    return(list(values = x))
  }
  measured <- which(lengths(found) > 0L)
  unit <- found[[measured[1L]]]
  column <- paste0(arg, "$", names(x))
  for (k in measured) x[[k]] <- convert_unit(x[[k]], unit, column[k], column[measured[1L]])
  list(values = x, unit = unit)
}

# The units of the bounds and the mean in `parts`, which must agree for each coordinate. NULL if there are none. Nothing
# is converted, since the unit of the matrix would then be a guess.
shared_units <- function(parts) {
  found <- Filter(function(units) !all(is.na(units)), Map(column_units, parts, names(parts)))
  for (later in seq_along(found)[-1L]) {
    for (earlier in seq_len(later - 1L)) check_same_units(found[c(earlier, later)])
  }
  if (length(found)) unique(stats::na.omit(unlist(found)))
}

column_units <- function(x, arg) {
  vapply(if (is.data.frame(x)) x else list(x), function(column) c(unit_of(column, arg), NA_character_)[1L], "")
}

check_same_units <- function(pair) {
  both <- lapply(pair, rep_len, max(lengths(pair)))
  at <- match(TRUE, both[[1L]] != both[[2L]])
  if (!is.na(at)) {
    abort(
      "`", names(pair)[1L], "` is in ", both[[1L]][at], ", but `", names(pair)[2L], "` is in ", both[[2L]][at],
      ". Convert both to the unit in which the matrix was computed, with units::set_units()."
    )
  }
}

without_units <- function(x) {
  if (is.data.frame(x)) x[] <- lapply(x, without_units)
  if (inherits(x, "units")) units::drop_units(x) else x
}

# `unit` is that of a dense matrix, and `box_units` those of the box.
check_matrix_unit <- function(unit, box_units, role) {
  fits <- function(box_unit) {
    # Not 1, which would survive the conversion of a unit to its reciprocal.
    wanted <- 2 * units::as_units(1, box_unit)^(if (role == "sigma") 2 else -2)
    isTRUE(all.equal(tryCatch(convert_unit(wanted, unit, role, role), tmvn_error = function(error) NA), 2))
  }
  misfit <- if (!is.null(unit)) Find(Negate(fits), box_units)
  if (!is.null(misfit)) {
    abort(
      "`", role, "` is in ", unit, ", but the box is in ", misfit, ". Convert it to the ",
      if (role == "precision") "inverse ", "square of that unit, with units::set_units()."
    )
  }
}
