# Any container of numbers as a plain double vector or matrix with its names. Plain doubles are not copied.
as_numbers <- function(x, arg) {
  if (missing(x)) refuse_absent(arg)
  if (is.double(x) && !is.object(x) && (!is.array(x) || is.matrix(x))) x else convert_numbers(x, arg)
}

convert_numbers <- function(x, arg) {
  x <- unwrap_table(x, arg)
  # A bare NA is logical, yet the person who typed it should hear about the NA, not about its type.
  if (!is.numeric(x) && !all_missing(x)) refuse_type(x, arg)
  if (is.object(x)) check_class(x, arg)
  # ar.ols() keeps its coefficients in a p by 1 by 1 array.
  if (length(dim(x)) > 2L && sum(dim(x) != 1L) <= 1L) dim(x) <- NULL
  if (length(dim(x)) > 2L) abort("`", arg, "` must be a vector or a matrix, not ", describe(unclass(x)), ".")
  shape <- if (is.matrix(x)) list(dim = dim(x), dimnames = dimnames(x)) else list(names = names(x))
  `attributes<-`(as.double(without_missing_codes(x)), shape)
}

all_missing <- function(x) {
  is.logical(x) && length(x) > 0L && all(is.na(x))
}

unwrap_table <- function(x, arg) {
  if (is.data.frame(x)) {
    return(frame_as_matrix(x, arg))
  }
  if (is_s4_of(x, c("Matrix", "spam"))) {
    check_size(prod(dim(x)), paste0("As a dense matrix, `", arg, "`"), "Give a smaller one.")
    return(if (inherits(x, "spam")) spam::as.matrix(x) else methods::as(x, "matrix"))
  }
  x
}

frame_as_matrix <- function(x, arg) {
  columns <- unclass(x)
  plain <- vapply(columns, function(column) is.numeric(column) && is.null(attributes(column)), NA)
  rows <- .row_names_info(x)
  # as.matrix() takes longer than a small problem does.
  if (all(plain) && length(plain) > 0L && rows != 0L) {
    labels <- list(if (rows > 0L) row.names(x), names(x))
    return(matrix(unlist(columns, use.names = FALSE), abs(rows), dimnames = labels))
  }
  for (k in which(!plain)) {
    if (!is.numeric(columns[[k]])) {
      abort(
        "`", arg, "` must hold only numbers, but its column ", k, " (`", names(x)[k], "`) is of class ",
        class(columns[[k]])[1L], ". Drop that column or convert it."
      )
    }
    # as.matrix() would strip the column's class.
    x[[k]] <- convert_numbers(columns[[k]], paste0(arg, "$", names(x)[k]))
  }
  if (all(dim(x) > 0L)) as.matrix(x) else matrix(0, nrow(x), ncol(x))
}

refuse_type <- function(x, arg) {
  remedy <- if (is.factor(x)) {
    " If its labels are numbers, convert it with as.numeric(as.character(x))."
  } else if (is.character(x) || is.logical(x)) {
    " Convert it with as.numeric()."
  }
  abort("`", arg, "` must be numeric, not ", describe(x), ".", remedy)
}
