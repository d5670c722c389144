# The gradient of a likelihood in everything, in the shapes in which the arguments were given.

with_all_gradients <- function(request) {
  if (!is.null(request$impossible)) abort(request$impossible$refusal)
  if (!is.null(request$matrix$zeros)) request$matrix <- with_stored_zeros(request$matrix)
  result <- run_core(c(request, gradient = TRUE, matrix_gradient = TRUE))
  arrange <- function(bounds, matrix, sign) {
    lower <- bounds[c(TRUE, FALSE)]
    upper <- bounds[c(FALSE, TRUE)]
    parts <- lapply(list(mean = sign * (lower + upper), lower = lower, upper = upper), shape_like_boxes, request)
    `[[<-`(parts, request$role, shape_like_matrix(matrix, request$matrix))
  }
  structure(
    new_likelihood(result, request),
    gradient = arrange(result$gradient_bounds, result$gradient_matrix, -1),
    gradient_error = arrange(result$gradient_bounds_error, result$gradient_matrix_error, 1)
  )
}

# A stored zero has a derivative like any other entry.
with_stored_zeros <- function(fields) {
  zeros <- fields$zeros
  whole <- Matrix::sparseMatrix(
    i = c(fields$i, zeros$i, zeros$j), j = c(rep(seq_len(fields$n) - 1L, diff(fields$p)), zeros$j, zeros$i),
    x = c(fields$values, numeric(2 * length(zeros$i))), dims = c(fields$n, fields$n), index1 = FALSE
  )
  replace(fields, c("p", "i", "values"), list(whole@p, whole@i, whole@x))
}

shape_like_matrix <- function(values, fields) {
  labels <- list(fields$labels, fields$labels)
  switch(fields$kind,
    dense = as_square(values, fields$n, fields$labels),
    sparse = Matrix::sparseMatrix(
      i = fields$i, p = fields$p, x = values, dims = c(fields$n, fields$n), dimnames = labels, index1 = FALSE
    ),
    fill_in(spec_parameters(fields), values)
  )
}

# In the order in which the core numbers them.
spec_parameters <- function(fields) {
  if (!is.null(fields$terms)) {
    return(list(terms = lapply(fields$terms, spec_parameters)))
  }
  known <- c("diag", "off", "loadings", "ar", "ma", "range", shape_parameters, "variance", "nugget")
  fields[known[known %in% names(fields)]]
}

# A nested list with its numbers replaced, in order.
fill_in <- function(shape, values) {
  if (!is.list(shape)) {
    return(replace(shape, seq_along(shape), values))
  }
  sizes <- vapply(shape, function(part) length(unlist(part)), 0)
  Map(function(part, end, size) fill_in(part, values[end - size + seq_len(size)]), shape, cumsum(sizes), sizes)
}
