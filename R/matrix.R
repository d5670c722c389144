# Every kind of `sigma` or `precision`, as the core reads it. The core checks entries, symmetry and definiteness,
# because doing so here would copy a dense matrix several times.

# `many` allows an array with a matrix for each row.
as_core_matrix <- function(x, arg, many = FALSE) {
  if (is.object(x)) {
    if (is_spec(x)) {
      return(complete_fields(check_spec(x, arg)))
    }
    if (is_s4_of(x, "spam")) {
      return(from_spam(x, arg))
    }
    if (is_s4_of(x, "Matrix")) {
      return(from_matrix_package(x, arg))
    }
    if (inherits(x, "units")) {
      measured <- split_unit(x, arg)
      return(c(from_dense(measured$values, arg), entry_unit = measured$unit))
    }
    if (inherits(x, "dist")) {
      abort("`", arg, "` holds distances. Turn them into covariances, or give the sites to spec_exponential().")
    }
  }
  if (is_stack(x, many)) from_stack(x, arg) else from_dense(x, arg)
}

is_s4_of <- function(x, class) {
  isS4(x) && inherits(x, class)
}

is_stack <- function(x, many) {
  many && length(dim(x)) == 3L && is.numeric(x)
}

from_dense <- function(x, arg) {
  x <- as_numbers(x, arg)
  if (!is.matrix(x) && length(x) > 1L) {
    abort(
      "`", arg, "` must be a square matrix or a spec, not ", describe(x),
      ". For independent coordinates use diag(x), or spec_tridiagonal(x, 0)."
    )
  }
  n <- check_square(if (is.matrix(x)) dim(x) else rep(length(x), 2L), arg)
  list(kind = "dense", n = n, values = x, labels = matrix_labels(dimnames(x)))
}

# `stacked` is the number of matrices. All rows share a single one.
from_stack <- function(x, arg) {
  n <- check_square(dim(x), arg)
  if (dim(x)[3L] == 0L) abort("`", arg, "` holds no matrix. Give an N by N by R array, with a matrix for each row.")
  if (is.object(x)) check_class(x, arg)
  if (!is.double(x)) storage.mode(x) <- "double"
  if (dim(x)[3L] == 1L) {
    return(from_dense(array(x, c(n, n), dimnames(x)[1:2]), arg))
  }
  list(kind = "dense", n = n, values = x, labels = matrix_labels(dimnames(x)), stacked = as.double(dim(x)[3L]))
}

# The matrices `numbers` of a stack.
stack_part <- function(fields, numbers) {
  fields$values <- fields$values[, , numbers, drop = FALSE]
  fields$stacked <- as.double(length(numbers))
  fields
}

from_matrix_package <- function(x, arg) {
  if (!inherits(x, "dMatrix")) {
    abort(
      "`", arg, "` is of class ", class(x)[1L], ", which holds a pattern and no numbers. ",
      "If its entries are meant as ones, convert it with as(x, \"dMatrix\")."
    )
  }
  if (!inherits(x, "sparseMatrix")) {
    return(from_dense(x, arg))
  }
  n <- check_square(x@Dim, arg)
  x <- as_general_sparse(x)
  sparse_matrix(n, x@p, x@i, x@x, matrix_labels(x@Dimnames))
}

# Compressed columns, with the other triangle and a unit diagonal written out.
as_general_sparse <- function(x) {
  methods::as(methods::as(x, "CsparseMatrix"), "generalMatrix")
}

from_spam <- function(x, arg) {
  n <- check_square(x@dimension, arg)
  spam_rows(spam::t(x), n)
}

# spam stores compressed rows, so these are the columns of the transpose.
spam_rows <- function(x, n) {
  sparse_matrix(n, as.integer(x@rowpointers) - 1L, as.integer(x@colindices) - 1L, as.double(x@entries), NULL)
}

# Stored zeros are set aside: they would slow every pass, and need not be stored symmetrically.
sparse_matrix <- function(n, p, i, values, labels) {
  keep <- values != 0 | is.na(values)
  if (all(keep)) {
    return(list(kind = "sparse", n = n, p = p, i = i, values = values, labels = labels))
  }
  fields <- sparse_matrix(n, c(0L, cumsum(keep))[p + 1L], i[keep], values[keep], labels)
  c(fields, list(zeros = list(i = i[!keep], j = findInterval(which(!keep) - 1L, p) - 1L)))
}

check_square <- function(shape, arg) {
  if (shape[1L] != shape[2L]) {
    abort(
      "`", arg, "` must be square, but is ", show_count(shape[1L]), " by ", show_count(shape[2L]),
      ". Give one row and one column for each coordinate."
    )
  }
  check_dimension(shape[1L], arg)
}

check_dimension <- function(n, arg) {
  if (n == 0L) abort("`", arg, "` is empty. A problem needs at least one coordinate.")
  if (n > max_dimension) {
    abort("`", arg, "` has ", show_count(n), " coordinates, and the limit is ", show_count(max_dimension), ".")
  }
  as.double(n)
}

# Row names come first, as a data frame makes up column names when it has none.
matrix_labels <- function(dimnames) {
  if (is.null(dimnames[[1L]])) dimnames[[2L]] else dimnames[[1L]]
}
