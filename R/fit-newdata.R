# Holds `newdata` to what the fit saw. A variable is converted where its meaning is sure, and otherwise refused.
#
# A `specimen` is what a fit keeps of a variable: its class with its unit, zone or labels. There is one for each
# variable before a formula computes on it, and one for each column after, since I(t - t0) chooses its own unit. A
# stored fit may have none, and its `newdata` is then taken as it comes.

specimen_of <- function(x) {
  if (is_span(x)) x <- as_difftime(x, "data")
  switch(kind_of(x),
    text = if (is.factor(x)) x[0L] else unique(as.vector(unclass(x))),
    instant = structure(.POSIXct(numeric(), attr(x, "tzone")), clock = clock_zone(x)),
    span = .difftime(numeric(), units(x)),
    measure = structure(numeric(), units = attr(x, "units"), class = "units"),
    number = if (inherits(x, "integer64")) structure(numeric(), class = "integer64") else numeric(),
    logical = logical(),
    structure(numeric(), class = class(x))
  )
}

kind_of <- function(x) {
  kinds <- c(
    text = is_text(x), date = inherits(x, "Date"), instant = inherits(x, "POSIXt"), span = is_span(x),
    month = inherits(x, "yearmon"), quarter = inherits(x, "yearqtr"), measure = !is.null(unit_of(x, "data")),
    logical = is.logical(x), number = is.numeric(x), other = TRUE
  )
  names(which(kinds))[1L]
}

# The variables of `expression` that have a value for each of the `n` rows. The rest are constants.
learn_variables <- function(expression, table, home, n) {
  values <- lapply(stats::setNames(nm = all.vars(expression)), look_up, variable_scope(expression, table, home))
  by_row <- Filter(function(x) (is.atomic(x) || inherits(x, "POSIXlt")) && NROW(x) == n, values)
  list(specimens = lapply(by_row, specimen_of), columns = intersect(names(values), names(table)))
}

# `newdata` with the variables that `seen` describes as the fit had them. An id that cannot be converted is a new one.
hold_variables <- function(newdata, expression, seen, ids = FALSE) {
  table <- plain_table(newdata)
  if (is.null(seen)) {
    return(table)
  }
  absent <- setdiff(seen$columns, names(table))
  if (length(absent) > 0L) abort("`newdata` lacks ", show_names(absent), ", which the fit took from `data`. Add it.")
  # A column must not hide a constant of the same name.
  for (name in setdiff(all.vars(expression), c(names(seen$specimens), seen$columns))) table[[name]] <- NULL
  table <- `class<-`(table, "data.frame")
  for (name in intersect(names(seen$specimens), names(table))) {
    x <- computable(table[[name]], name)
    held <- function() hold(x, seen$specimens[[name]], name)
    table[[name]] <- if (ids && is_text(x)) tryCatch(held(), tmvn_error = function(error) x) else held()
  }
  table
}

hold_columns <- function(frame, specimens) {
  for (name in intersect(names(specimens), names(frame))) frame[[name]] <- hold(frame[[name]], specimens[[name]], name)
  frame
}

# A term that gives several values for one row of `newdata` has found them elsewhere, as `d$a` does.
check_own_rows <- function(expressions, table, home) {
  for (expression in if (nrow(table) > 0L) expressions) {
    scope <- variable_scope(expression, table[1L, , drop = FALSE], home)
    if (NROW(tryCatch(suppressWarnings(eval(expression, scope)), error = function(error) NULL)) > 1L) {
      abort(
        "`", deparse1(expression, nlines = 1L), "` takes its values from outside `newdata`. ",
        "Fit with plain names of columns, as `a` for `d$a`, and give `newdata` those columns."
      )
    }
  }
}

variables_of <- function(terms) {
  as.list(attr(terms, if (is.null(attr(terms, "predvars"))) "variables" else "predvars"))[-1L]
}

hold <- function(x, specimen, name) {
  wanted <- kind_of(specimen)
  if (wanted == "text") {
    return(hold_labels(x, specimen))
  }
  if (all_missing(x) && wanted != "logical") {
    return(with_class_of(`dim<-`(as.double(x), dim(x)), if (wanted != "number") specimen))
  }
  read <- if (is_text(x)) read_text_like(x, specimen) else x
  held <- if (!is.null(read)) convert_kind(read, specimen, name)
  if (is.null(held)) {
    abort(
      "`", name, "` in `newdata` holds ", show_kind(x), ", but the fit saw ", show_kind(specimen), ". Convert it."
    )
  }
  held
}

with_class_of <- function(numbers, specimen) {
  `attributes<-`(numbers, c(attributes(specimen), list(dim = dim(numbers))))
}

read_text_like <- function(x, specimen) {
  if (is.logical(specimen)) {
    return(if (all(x %in% c("TRUE", "FALSE", NA))) as.logical(as.character(x)))
  }
  read <- parse_text(x, c(attr(specimen, "clock"), "UTC")[1L])
  if (inherits(specimen, "integer64") && identical(class(read), "numeric")) {
    need_package("bit64", specimen, "data")
    return(bit64::as.integer64(id_text(x)))
  }
  read
}

# NULL where the meaning is not sure.
convert_kind <- function(x, specimen, name) {
  like <- function(numbers) with_class_of(`dim<-`(as.double(numbers), dim(x)), specimen)
  in_unit <- function(unit) convert_unit(x, unit, paste0("newdata$", name), paste0("data$", name))
  switch(paste(kind_of(x), "as", kind_of(specimen)),
    "instant as date" = like(clock_days(x, clock_zone(x))),
    "date as instant" = like(clock_instants(x, attr(specimen, "clock"))),
    "instant as instant" = if (inherits(x, "POSIXlt")) as.POSIXlt(like(x)) else like(x),
    "span as span" = ,
    "measure as span" = like(in_unit("s") / seconds_in[[units(specimen)]]),
    "span as measure" = ,
    "measure as measure" = like(in_unit(unit_of(specimen, name))),
    "logical as number" = x + 0,
    "number as logical" = if (all(x %in% c(0, 1, NA))) x == 1,
    "number as date" = ,
    "number as instant" = ,
    "number as span" = ,
    "number as month" = ,
    "number as quarter" = ,
    "number as measure" = like(assume_unit(x, specimen, name)),
    if (kind_of(x) == kind_of(specimen)) x
  )
}

assume_unit <- function(x, specimen, name) {
  warn(
    "`", name, "` in `newdata` holds plain numbers, but the fit saw ", show_kind(specimen), ", so they are read as ",
    column_unit(specimen), if (inherits(specimen, c("Date", "POSIXt"))) " since 1970", ". Give them that class."
  )
  x
}

# The fit's own label for each value, and for a factor its own codes. Labels that it has not seen come after them.
hold_labels <- function(x, specimen) {
  if (!is.null(dim(x)) || inherits(x, "haven_labelled") && is.character(x)) {
    return(x)
  }
  known <- if (is.factor(specimen)) levels(specimen) else specimen
  labels <- if (is_text(x) || is_time(x)) as.character(x) else id_text(x)
  at <- match_labels(x, known)
  labels[!is.na(at)] <- known[at[!is.na(at)]]
  if (!is.factor(specimen)) {
    return(labels)
  }
  factor(labels, union(known, labels[!is.na(labels)]), exclude = NULL, ordered = is.ordered(specimen))
}

# A number also matches the one label that spells it, as 7 does "007".
match_labels <- function(x, labels) {
  if (kind_of(x) != "number") {
    at <- match(as.character(x), labels)
    return(replace(at, is.na(at), match(id_text(x[is.na(at)]), id_text(labels))))
  }
  spelt <- sub("^0+([0-9])", "\\1", sub("\\.0*$", "", id_text(labels)))
  match(id_text(x), ifelse(spelt %in% spelt[duplicated(spelt)], id_text(labels), spelt))
}

# The position of each value among the `levels` that the fit saw.
level_codes <- function(x, levels, name) {
  codes <- match_labels(x, levels)
  unknown <- match(TRUE, is.na(codes) & !is.na(x))
  if (!is.na(unknown)) {
    abort(
      "`", name, "` in `newdata` has the value \"", as.character(x[unknown]), "\", which the fit has not seen. ",
      "Drop that row."
    )
  }
  codes
}

show_kind <- function(x) {
  switch(kind_of(x),
    text = paste0("text such as \"", as.character(x)[!is.na(x)][1L], "\""),
    number = "plain numbers",
    logical = "TRUE and FALSE",
    span = ,
    measure = paste("numbers in", column_unit(x)),
    paste("values of class", class(x)[1L])
  )
}
